// SPDX-License-Identifier: MIT OR GPL-2.0-only
/* Finds what `~`, `$CWD` and `$TMPDIR` mean for a guarded program, before its first instruction. */

struct anchoring {
    struct task_state *state;
    struct anchor *anchor;
    u64 cursor;
    u64 hash;
    u64 length;
};

INLINE void add_component(struct anchor *anchor, u64 name)
{
    u64 depth = anchor->depth;

    anchor->fingerprint = mix(anchor->fingerprint, name);
    anchor->depth = depth + 1;
    OPAQUE(depth);
    if (depth < ANCHOR_PREFIX_COUNT)
        anchor->above[depth] = anchor->fingerprint;
}

STEP(anchor_next_name, struct anchoring *anchoring)
{
    add_component(anchoring->anchor, next_name(&anchoring->state->walk));
    return AGAIN;
}

INLINE void anchor_at_cwd(struct task_state *state)
{
    struct fs_struct *fs = current_task()->fs;
    struct anchoring anchoring = {state, &state->scope.sandbox.anchors[ANCHOR_CWD]};

    locate_untyped(state, mount_of(address_of(fs->cwd_mnt)), address_of(fs->cwd));
    anchoring.anchor->known = ONCE(state->walk.outcome) == ARRIVED;
    state->walk.left = state->walk.depth;
    REPEAT(state->walk.depth, anchor_next_name, &anchoring);
}

STEP(anchor_next_byte, struct anchoring *anchoring)
{
    u64 *keys = settings->hash_keys, length = anchoring->length & MAX_NAME_BYTES;
    u8 byte = 0;

    read_user(&byte, 1, anchoring->cursor++);
    if (byte && byte != '/') {
        anchoring->hash += keys[length / 4] * ((u64)byte << 8 * (length % 4));
        anchoring->length = length + 1 + unknown_zero;
        return AGAIN;
    }
    if (length)
        add_component(anchoring->anchor, anchoring->hash + hash_length(keys, length));
    anchoring->hash = anchoring->length = unknown_zero;
    anchoring->anchor->known = !byte;
    return byte ? AGAIN : DONE;
}

SHARED(anchor_at_text, struct anchoring *anchoring)
{
    u8 first = 0;

    read_user(&first, 1, anchoring->cursor);
    anchoring->hash = anchoring->length = unknown_zero;
    if (first == '/')
        REPEAT(MAX_PATH_BYTES, anchor_next_byte, anchoring);
    return 0;
}

/* The arguments and then the environment lie one after another on the new stack. */
STEP(scan_strings, struct anchoring *anchoring)
{
    struct walk *walk = &anchoring->state->walk;
    struct string_scan *scan = &anchoring->state->scan;
    long size =
        HELPER(long, probe_read_user_str)(walk->text.words, MAX_NAME_BYTES + 1L, scan->cursor);
    u64 start = ONCE(walk->text.words[0]);

    if (size <= 0 || !scan->strings_left)
        return DONE;
    if (!scan->in_long_string && scan->strings_left <= scan->variables) {
        if (size > 5 && start << 24 == WORD("\0\0\0HOME=") && !scan->home)
            scan->home = scan->cursor + 5;
        if (size > 8 && start << 8 == WORD("\0TMPDIR=") && !scan->tmpdir)
            scan->tmpdir = scan->cursor + 7;
    }
    scan->in_long_string = size > MAX_NAME_BYTES;
    scan->cursor += size - scan->in_long_string;
    scan->strings_left -= !scan->in_long_string;
    return AGAIN;
}

INLINE void find_anchors(struct task_state *state, struct linux_binprm *program)
{
    struct anchor *anchors = state->scope.sandbox.anchors;
    struct anchoring anchoring = {state, &anchors[ANCHOR_HOME]};
    u64 tmp = WORD("tmp\0\0\0\0\0");

    anchor_at_cwd(state);
    state->scan = (struct string_scan){.cursor = program->p,
                                       .strings_left = program->argc + program->envc,
                                       .variables = program->envc};
    REPEAT(MAX_STRING_READS, scan_strings, &anchoring);
    anchoring.cursor = ONCE(state->scan.home);
    CALL(anchor_at_text, &anchoring);
    anchoring.anchor = &anchors[ANCHOR_TMPDIR];
    anchoring.cursor = ONCE(state->scan.tmpdir);
    CALL(anchor_at_text, &anchoring);
    if (!ONCE(state->scan.tmpdir)) {
        add_component(&anchors[ANCHOR_TMPDIR], hash_words(&tmp, 3, 1));
        anchors[ANCHOR_TMPDIR].known = true;
    }
}
