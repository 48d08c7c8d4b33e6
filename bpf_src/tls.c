// SPDX-License-Identifier: MIT OR GPL-2.0-only
/*
 * The uprobe behind `run --cbom`, compiled only when that is asked for. It copies the open parts
 * of a sandbox's TLS handshakes, and on request the start of each HTTP request, for
 * enforcer/observe/tls/ to parse. Every probed function takes (handle, data, length).
 */

#include "generated.h"
#include "link.h"

/* From MAP_MARK of linker.py, in the order in which uprobes.py passes them. */
#define FIRST_MAP (1 << 20)
#define MAP_probe_records (FIRST_MAP + 0)
#define MAP_probed_cgroup (FIRST_MAP + 1)
#define MAP_probe_losses (FIRST_MAP + 2)

/* The places of the first three arguments in struct pt_regs. */
#ifdef __aarch64__
enum {
    FIRST = 0,
    SECOND = 1,
    THIRD = 2
};
#else
enum {
    FIRST = 14,
    SECOND = 13,
    THIRD = 12
};
#endif

/* The low byte of a probe's cookie. */
enum {
    TRANSCRIPT = 1,
    BARE_TRANSCRIPT,
    SIGNATURE,
    SESSION,
    PLAINTEXT
};

enum {
    CLIENT_HELLO = 1,
    SERVER_HELLO = 2,
    SERVER_KEY_EXCHANGE = 12,
    CERTIFICATE_VERIFY = 15
};

#define MOST_COPIED 4096
#define HEADER_SIZE 4
/* A version or a curve type, whichever starts the body of a message that is wanted. */
#define BODY_START 3

struct record {
    u64 cookie;
    u64 handle;
    u64 pid_and_thread;
    char program[16];
    u64 length;
    u8 data[MOST_COPIED];
};

struct excerpt {
    u64 probe;
    u64 data;
    u64 length;
};

INLINE bool is_framed(const u8 *header, u64 length)
{
    return (header[1] << 16 | header[2] << 8 | header[3]) + HEADER_SIZE == length;
}

INLINE bool is_wanted_message(const u8 *start, u64 length)
{
    return (start[0] == CLIENT_HELLO || start[0] == SERVER_HELLO ||
            start[0] == SERVER_KEY_EXCHANGE) &&
           is_framed(start, length) && start[HEADER_SIZE] == BODY_START;
}

/* Whether four bytes are a signature scheme and the length of a signature of `size` bytes. */
INLINE bool precedes_signature(const u8 *start, u64 size)
{
    return start[0] && (start[2] << 8 | start[3]) == size;
}

INLINE bool starts_request(const u8 *start)
{
#pragma unroll
    for (int at = 0; at < 8; at++) {
        if (start[at] == ' ')
            return at >= 3;
        if (start[at] < 'A' || start[at] > 'Z')
            return false;
    }
    return false;
}

/* OpenSSL verifies a signature where it lies in the message, just after the scheme. */
INLINE bool choose_scheme(struct excerpt *excerpt)
{
    u8 before[2 * HEADER_SIZE];
    u64 size = excerpt->length;

    if (read_user(before, sizeof(before), excerpt->data - sizeof(before)))
        return false;
    *excerpt = (struct excerpt){SIGNATURE, excerpt->data - HEADER_SIZE, 2};
    return before[0] == CERTIFICATE_VERIFY && precedes_signature(before + HEADER_SIZE, size);
}

/* Narrows a call's buffer to what is to be copied. False if that is nothing. */
INLINE bool choose(struct excerpt *excerpt)
{
    u8 start[8];

    if (excerpt->probe == SESSION) {
        excerpt->length = 0;
        return true;
    }
    if (excerpt->probe == SIGNATURE)
        return choose_scheme(excerpt);
    if (excerpt->length < sizeof(start) || read_user(start, sizeof(start), excerpt->data))
        return false;
    if (excerpt->probe == PLAINTEXT)
        return starts_request(start);
    if (is_wanted_message(start, excerpt->length))
        return true;
    if (excerpt->probe != BARE_TRANSCRIPT)
        return false;
    if (precedes_signature(start, excerpt->length - HEADER_SIZE)) {
        *excerpt = (struct excerpt){SIGNATURE, excerpt->data, 2};
        return true;
    }
    return start[0] == BODY_START && start[1] <= BODY_START;
}

INLINE void count_loss(void)
{
    u32 first = 0;
    u64 *losses = lookup(probe_losses, &first);

    if (losses)
        __sync_fetch_and_add(losses, 1);
}

DEFINE(uprobe_tls, u64 *registers)
{
    struct excerpt excerpt;
    struct record *record;
    u64 cookie, length;

    if (HELPER(long, current_task_under_cgroup)(MAP(probed_cgroup), 0L) != 1)
        return 0;
    cookie = HELPER(u64, get_attach_cookie)(registers);
    /* Some of the lengths are ints, which leave the register's upper half undefined. */
    excerpt = (struct excerpt){cookie & 0xff, registers[SECOND], (u32)registers[THIRD]};
    if (!choose(&excerpt))
        return 0;
    record = HELPER(void *, ringbuf_reserve)(MAP(probe_records), sizeof(*record), 0L);
    if (!record) {
        count_loss();
        return 0;
    }
    record->cookie = (cookie & ~0xffULL) | excerpt.probe;
    record->handle = registers[FIRST];
    record->pid_and_thread = HELPER(u64, get_current_pid_tgid)();
    HELPER(long, get_current_comm)(record->program, sizeof(record->program));
    length = excerpt.length;
    OPAQUE(length);
    if (length > MOST_COPIED)
        length = MOST_COPIED;
    record->length = length;
    if (read_user(record->data, length, excerpt.data))
        count_loss();
    HELPER(void, ringbuf_submit)(record, 0L);
    return 0;
}
