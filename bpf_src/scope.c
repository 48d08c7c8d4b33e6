// SPDX-License-Identifier: MIT OR GPL-2.0-only
/* Marks a task when it is first seen in a sandbox, and keeps its copy of the rules fresh. */

/* The outermost sandbox wins, so that a cgroup made inside one gains nothing. */
SHARED(scope_by_cgroup, void *unused)
{
    for (long level = 1; level <= MAX_CGROUP_DEPTH; level++) {
        u64 id = HELPER(u64, get_current_ancestor_cgroup_id)(level);
        struct scope *scope;

        if (!id)
            break;
        scope = lookup(cgroups, &id);
        if (scope)
            return (long)scope;
    }
    return 0;
}

INLINE struct rules *current_rules(struct sandbox *sandbox)
{
    struct profile_key key = {ONCE(settings->generation), sandbox->profile, sandbox->uid};
    struct rules *rules;

    if (!sandbox->profile) {
        struct scope *scope = lookup(cgroups, &sandbox->id);

        return scope ? &scope->rules : NULL;
    }
    rules = lookup(profiles, &key);
    if (rules)
        return rules;
    key.uid = ANY_UID;
    return lookup(profiles, &key);
}

/* On 6.1 a lookup in task storage fails while a preempted task on this CPU is in the midst of one.
 */
INLINE bool storage_is_busy(struct task_struct *task)
{
    return HELPER(long, task_storage_delete)(MAP(no_tasks), task) == -EBUSY;
}

SHARED(refresh_state, void *unused)
{
    struct task_struct *task = current_task();
    u64 epoch = ONCE(settings->epoch);
    u64 cgroup = cgroup_id_of(task);
    struct task_state *state = state_of(task);
    struct scope *placed;
    struct rules *rules;

    if (!state && task->bpf_storage) {
        if (storage_is_busy(task))
            return (long)UNJUDGED;
        state = state_of(task);
    }
    placed = (struct scope *)CALL(scope_by_cgroup, NULL);
    if (!state || !state->scope.sandbox.id) {
        if (!placed) {
            /* If the task was moved meanwhile, the answer was about some other cgroup. */
            if (cgroup == HELPER(u64, get_current_cgroup_id)())
                settings->outside[cgroup % OUTSIDE_CACHE_SIZE] = cgroup ^ epoch;
            return 0;
        }
        state = make_state(task);
        if (!state)
            return (long)UNJUDGED;
        state->scope.sandbox.id = placed->sandbox.id;
    }
    if (placed && placed->sandbox.id == state->scope.sandbox.id)
        state->scope.sandbox = placed->sandbox;

    rules = current_rules(&state->scope.sandbox);
    if (rules) {
        state->scope.rules = *rules;
        state->epoch = epoch;
    } else {
        /* It has outlived its rules, and may do nothing. */
        __builtin_memset(&state->scope.rules, 0, sizeof(state->scope.rules));
        state->scope.rules.flags = FLAG_NO_FORK;
        state->scope.rules.ring = RING_COUNT;
    }
    return (long)state;
}

/* The caller's pid outside any namespace, and whether its cgroup lies too deep for a sandbox. */
ON_REQUEST(describe_caller)
{
    struct task_struct *task = current_task();
    u32 level = task->cgroups->dfl_cgrp->level;

    return task->tgid << 1 | (level + 1 >= MAX_CGROUP_DEPTH);
}

/* The one refusal that needs no sandbox: it shows that the kernel really runs these hooks. */
HOOK(file_fcntl__canary)
{
    return (u32)args[1] == CANARY_COMMAND ? -EPERM : 0;
}
