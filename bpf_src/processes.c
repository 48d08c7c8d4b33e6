// SPDX-License-Identifier: MIT OR GPL-2.0-only
/* Making processes, and reaching into other ones. */

/* The child is marked here, so it stays confined whatever cgroup it is later moved to. */
HOOK(task_alloc)
{
    u64 flags = args[1];
    CONFINED(state, -EPERM);
    struct task_state *child;

    if (flags & CLONE_INTO_CGROUP &&
        refuse(&state->scope, ACTION_FORK, RULE_ALWAYS, OPERATION_LEAVE_CGROUP))
        return -EPERM;
    if (!(flags & CLONE_THREAD) && has_flag(&state->scope, FLAG_NO_FORK) &&
        refuse(&state->scope, ACTION_FORK, RULE_PROCESS_FORK, OPERATION_FORK))
        return -EPERM;
    child = make_state((void *)args[0]);
    if (!child)
        return refuse(&state->scope, ACTION_FORK, RULE_UNJUDGED, OPERATION_FORK);
    read_kernel(&child->scope, sizeof(child->scope), &state->scope);
    child->epoch = state->epoch;
    return 0;
}

INLINE long check_reach(struct task_struct *target, bool quiet)
{
    CONFINED(state, -EPERM);

    if (in_same_sandbox(state, target))
        return 0;
    if (quiet)
        return refuse_quietly(&state->scope);
    return refuse(&state->scope, ACTION_TRACE, RULE_ALWAYS, target->tgid);
}

/* Besides ptrace: process_vm_readv, pidfd_getfd, and the links and memory files in /proc. */
HOOK(ptrace_access_check)
{
    return check_reach((void *)args[0], args[1] & PTRACE_MODE_NOAUDIT);
}

/* Lowering the limits of another process can kill it. */
HOOK(task_setrlimit)
{
    struct task_struct *target = (void *)args[0];

    return target->tgid == current_task()->tgid ? 0 : check_reach(target, false);
}
