// SPDX-License-Identifier: MIT OR GPL-2.0-only
/* Counters and events. No verdict depends on whether an event could be sent. */

struct spelling {
    struct event *event;
    u64 at;
    u64 mount;
};

/* Appends one component, or crosses one mount. */
INLINE long spell_component(struct spelling *spelling, const u64 room)
{
    struct fs_struct *fs = current_task()->fs;
    struct event *event = spelling->event;
    u64 at = spelling->at, mount = spelling->mount;
    u64 parent, length = event->length;
    long copied;

    if (at == address_of(fs->root) && mount == mount_of(address_of(fs->root_mnt)))
        return DONE;
    if (at == PEEK(mount, mount, mnt_root)) {
        spelling->at = PEEK(mount, mount, mnt_mountpoint);
        spelling->mount = PEEK(mount, mount, mnt_parent);
        return spelling->mount == mount ? DONE : AGAIN;
    }
    OPAQUE(length);
    if (length >= room) {
        event->cut_short = true;
        return DONE;
    }
    copied = HELPER(long, probe_read_kernel_str)(event->text + length, MAX_NAME_BYTES + 1L,
                                                 PEEK(dentry, at, name));
    if (copied <= 0)
        return DONE;
    event->length = length + copied;
    parent = PEEK(dentry, at, d_parent);
    spelling->at = parent;
    return parent == at ? DONE : AGAIN;
}

STEP(spell_short, struct spelling *spelling)
{
    return spell_component(spelling, SHORT_EVENT_TEXT);
}

STEP(spell_long, struct spelling *spelling)
{
    return spell_component(spelling, MAX_PATH_BYTES + SHORT_EVENT_TEXT);
}

INLINE void spell_path(struct event *event, u64 dentry, u64 mount, const bool is_long)
{
    struct spelling spelling = {event, dentry + unknown_zero, mount + unknown_zero};

    if (is_long)
        REPEAT(MAX_PATH_BYTES, spell_long, &spelling);
    else
        REPEAT(MAX_PATH_BYTES, spell_short, &spelling);
}

INLINE u64 current_program(void)
{
    return PEEK(mm_struct, PEEK(task_struct, address_of(current_task()), mm), exe_file);
}

INLINE void describe(struct event *event, struct report *report, const bool is_long)
{
    struct task_struct *task = current_task();
    u64 offset, length = report->length;

    __builtin_memset(event, 0, sizeof(*event));
    event->time = HELPER(u64, ktime_get_ns)();
    event->fold = (struct fold_key){report->scope->sandbox.id, report->subject};
    event->number = report->number;
    event->address = report->address;
    event->profile = report->scope->sandbox.profile;
    event->port = report->port;
    event->protocol = report->protocol;
    event->verdict = report->verdict;
    event->action = report->action;
    event->rule = report->rule;
    if (!report->in_interrupt) {
        u64 program = current_program();

        event->cgroup = cgroup_id_of(task);
        event->pid = task->tgid;
        event->uid = task->real_cred->uid;
        if (program)
            spell_path(event, PEEK(file, program, dentry), mount_of(PEEK(file, program, mnt)),
                       is_long);
    }
    offset = event->exe_length = ONCE(event->length);
    if (report->mount) {
        spell_path(event, report->source, report->mount, is_long);
        return;
    }
    OPAQUE(offset);
    OPAQUE(length);
    length &= MAX_NAME_BYTES;
    if (offset >= (is_long ? MAX_PATH_BYTES : SHORT_EVENT_TEXT)) {
        event->cut_short = true;
    } else {
        read_kernel(event->text + offset, length, report->source);
        event->length += length;
    }
}

enum {
    SENT,
    NO_ROOM,
    TOO_LONG
};

INLINE long send_event(struct report *report, const bool is_long)
{
    const u64 room = (is_long ? MAX_PATH_BYTES : 0) + SHORT_EVENT_TEXT + MAX_NAME_BYTES + 1;
    void *ring = lookup(rings, &report->scope->rules.ring);
    struct event *event;

    if (!ring)
        return NO_ROOM;
    event = HELPER(void *, ringbuf_reserve)(ring, sizeof(*event) + room, 0L);
    if (!event)
        return NO_ROOM;
    describe(event, report, is_long);
    if (!is_long && ONCE(event->cut_short)) {
        /* The reader must be woken even by this, or it sleeps through the record behind it. */
        HELPER(void, ringbuf_discard)(event, 0L);
        return TOO_LONG;
    }
    HELPER(void, ringbuf_submit)(event, 0L);
    return SENT;
}

SHARED(send_short, struct report *report)
{
    return send_event(report, false);
}

SHARED(send_long, struct report *report)
{
    return send_event(report, true);
}

INLINE bool is_enforced(struct scope *scope, u8 rule)
{
    if (!rule || has_flag(scope, FLAG_AUDIT))
        return false;
    return rule > LAST_GRANT_RULE || !has_flag(scope, FLAG_LEARN);
}

INLINE void count_decision(struct report *report, bool enforced)
{
    struct decision_counts *counts = lookup(counters, &report->scope->rules.counter_slot);
    u64 action = report->action;

    OPAQUE(action);
    if (counts && report->rule && action < ACTION_COUNT)
        __sync_fetch_and_add(&counts->by_action[action][!enforced], 1);
}

INLINE u64 subject_of(struct report *report)
{
    u64 subject = mix(report->subject, report->number);
    u64 *address = (u64 *)&report->address;

    subject = mix(mix(subject, address[0]), address[1]);
    subject = mix(subject, (u64)report->port << 24 | report->protocol << 16 | report->action << 8 |
                               report->rule);
    return report->in_interrupt ? subject : mix(subject, PEEK(file, current_program(), f_inode));
}

/* Repeats only add to the first event's entry in `folds`, which the reader collects later. */
SHARED(report, struct report *report)
{
    struct scope *scope = report->scope;
    bool enforced = is_enforced(scope, report->rule), folded = !report->verdict;
    struct fold_key key = {scope->sandbox.id};
    u64 *repeats, none = 0, ring;
    long result;

    if (report->quiet)
        return enforced;
    if (folded) {
        report->verdict = enforced ? VERDICT_DENY : report->rule ? VERDICT_AUDIT : VERDICT_ALLOW;
        count_decision(report, enforced);
        key.subject = report->subject = subject_of(report);
        if (insert(folds, &key, &none, BPF_NOEXIST) && (repeats = lookup(folds, &key))) {
            __sync_fetch_and_add(repeats, 1);
            return enforced;
        }
    }
    result = CALL(send_short, report);
    if (result == TOO_LONG)
        result = CALL(send_long, report);
    if (result == SENT)
        return enforced;
    HELPER(long, map_delete_elem)(MAP(folds), &key);
    ring = scope->rules.ring;
    OPAQUE(ring);
    if (ring < RING_COUNT)
        __sync_fetch_and_add(&settings->lost[ring], 1);
    return enforced;
}

SHARED(report_briefly, struct brief_report *brief)
{
    struct report report = {.scope = brief->scope,
                            .number = brief->number,
                            .action = brief->action,
                            .rule = brief->rule};

    return refuses(&report);
}
