/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* How a hook says what it decided. */
#pragma once

INLINE bool is_enforced(u32 flags, u8 rule)
{
    if (!rule || flags & FLAG_AUDIT)
        return false;
    return rule > LAST_GRANT_RULE || !(flags & FLAG_LEARN);
}

/* Counts and reports a violation. True if it must be refused, false if it is only audited. */
INLINE bool refuses(struct report *report)
{
    return CALL(report, report);
}

/* A violation whose target is just a number. */
struct brief_report {
    struct scope *scope;
    u64 number;
    u8 action;
    u8 rule;
};

INLINE long refuse(struct scope *scope, u8 action, u8 rule, u64 number)
{
    struct brief_report report = {scope, number, action, rule};

    return CALL(report_briefly, &report) ? -EPERM : 0;
}

INLINE long refuse_quietly(struct scope *scope)
{
    return has_flag(scope, FLAG_AUDIT) ? 0 : -EPERM;
}

INLINE u64 mix(u64 sum, u64 value)
{
    return (sum ^ (sum >> 29)) * MIX_FACTOR + value;
}
