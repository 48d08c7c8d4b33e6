"""What a refusal looks like on each kind of kernel."""

import errno
import os
import stat

from tests.support.rules import has_lsm

# Without BPF LSM the errno is that of the layer that refused: Landlock, a read-only mount,
# a mount that masks the path, or seccomp.
NATIVE_FILE_ERRORS = {errno.EACCES, errno.EPERM, errno.EROFS, errno.EXDEV, errno.EBUSY}


def allowed(box, result):
    assert errno.errorcode.get(result) is None
    assert box.decisions() == []


def refused(box, result, action, target, rule):
    """A refusal by a socket program, which is the same on every kernel."""
    assert errno.errorcode.get(result) == "EPERM"
    assert box.decisions() == [("deny", action, str(target), rule)]


def refused_by_hook(box, result, action, target, rule, native=(errno.EPERM,), lsm=errno.EPERM):
    """A refusal that is an event only with BPF LSM. A target of None is not compared."""
    if not has_lsm():
        assert result in native, errno.errorcode.get(result)
        return
    assert errno.errorcode.get(result) == errno.errorcode[lsm]
    decisions = box.decisions()
    if target is None and decisions:
        target = decisions[0][2]
    assert decisions == [("deny", action, str(target), rule)]


def refused_file(box, result, action, path, rule):
    refused_by_hook(box, result, action, path, rule, NATIVE_FILE_ERRORS, errno.EACCES)


def hidden_file(box, result, action, path):
    """A refusal by `files.deny`, which a mount mask can give by hiding what is beneath it."""
    native = {*NATIVE_FILE_ERRORS, errno.ENOENT}
    refused_by_hook(box, result, action, path, "files.deny", native, errno.EACCES)


def endpoint(address, port, protocol="tcp"):
    """An address as events spell it."""
    host = f"[{address}]" if ":" in address else address
    return f"{'udp://' if protocol == 'udp' else ''}{host}:{port}"


def snapshot(root):
    """All that a program could change in a tree, but for access times."""
    state = {}
    for path in [root, *root.rglob("*")]:
        info = path.lstat()
        content = path.read_bytes() if stat.S_ISREG(info.st_mode) else None
        attributes = sorted(os.listxattr(path, follow_symlinks=False))
        state[str(path.relative_to(root))] = (
            *(info.st_mode, info.st_uid, info.st_gid, info.st_nlink, info.st_ino),
            *(info.st_mtime_ns, info.st_ctime_ns, content, attributes),
        )
    return state
