"""Orders and spellings in strace's output that a live run shows only by chance."""

from enforcer.observe.strace_log import StraceLog


def spelt(text):
    return "".join(f"\\x{byte:02x}" for byte in text.encode())


def accesses(*lines):
    """In a line, «text» stands for text in hex."""
    found = []
    log = StraceLog(1, "/none/start", found.append)
    for line in ('1 execve("«/none/sh»", [...], 0x1 /* 1 var */) = 0', *lines):
        parts = line.replace("»", "«").split("«")
        log.feed("".join(spelt(part) if index % 2 else part for index, part in enumerate(parts)))
    log.close()
    return [(access.action, access.target, access.error) for access in found[1:]]


def test_a_child_heard_of_before_its_fork_gets_its_parents_directory():
    assert accesses(
        '1 chdir("«sub»") = 0',
        '2 mkdir("«made»", 0777) = 0',
        '2 chdir("«/none/else»") = 0',
        "1 vfork() = 2",
        '1 unlink("«gone»") = -1 EROFS (Read-only file system)',
    ) == [("write", "/none/start/sub/made", ""), ("write", "/none/start/sub/gone", "EROFS")]


def test_threads_share_their_directory():
    assert accesses(
        "1 clone(child_stack=0x1, flags=CLONE_VM|CLONE_FS) = 7 /* 2 in strace's PID NS */",
        '2 chdir("«/none/else»") = 0',
        '1 rename("«a»", "«../b»") = 0',
    ) == [("write", "/none/else/a", ""), ("write", "/none/b", "")]


def test_a_name_cannot_pass_for_flags_or_a_result():
    name = '/none/a", O_WRONLY) = -1 ENOENT'
    line = f'1 openat(AT_FDCWD<«/none»>, "«{name}»", O_RDONLY) = 3<«{name}»>'
    assert accesses(line) == [("read", name, "")]


def test_what_needs_no_rule_is_passed_over():
    assert not accesses(
        '1 openat(AT_FDCWD<«/none»>, "«/dev/stdout»", O_WRONLY) = 3<«/none/log»>',
        '1 openat(AT_FDCWD<«/none»>, "«/none»", O_RDONLY|O_PATH) = 3<«/none»>',
        "1 mmap(NULL, 1, PROT_READ|PROT_EXEC, MAP_ANONYMOUS, -1, 0) = 0x1",
        "1 fchmod(3<«pipe:[5]»>, 0600) = 0",
    )
