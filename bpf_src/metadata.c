// SPDX-License-Identifier: MIT OR GPL-2.0-only
/* Changing a file's mode, owner, times, attributes and flags all count as writing it. */

HOOK(path_chmod)
{
    struct path *path = (void *)args[0];
    struct dentry *dentry = path->dentry;
    CONFINED(state, -EACCES);

    if (check_path(state, path->mnt, dentry, MARK_WRITE))
        return -EACCES;
    /* Only new bits count, so that a file which came with a wider mode can still be handled. */
    return check_mode(state, path->mnt, dentry, args[1] & 07777 & ~file_mode(dentry),
                      file_type(dentry) == S_IFDIR);
}

HOOK(path_chown)
{
    struct path *path = (void *)args[0];
    CONFINED(state, -EACCES);

    return check_path(state, path->mnt, path->dentry, MARK_WRITE);
}

/* The inode hooks below get no mount. Every call that reaches them has just asked one for leave. */
INLINE long remember_mount(u64 vfsmount)
{
    CONFINED(state, 0);

    state->writing_mount = vfsmount;
    return 0;
}

BEFORE(mnt_want_write)
{
    return remember_mount(args[0]);
}

BEFORE(mnt_want_write_file)
{
    return remember_mount(address_of(((struct file *)args[0])->mnt));
}

INLINE long check_metadata(u64 dentry, u8 descriptor_mode)
{
    CONFINED(state, -EACCES);
    struct access access = {state, (void *)dentry, .descriptor_mode = descriptor_mode};

    return CALL(check_metadata, &access) ? -EACCES : 0;
}

/* Mode, owner and size have path hooks. Only times are left for this one. */
HOOK(inode_setattr)
{
    struct iattr *change = (void *)args[ARGUMENTS_inode_setattr - 1];

    if (!(change->ia_valid & (ATTR_TOUCH | ATTR_TIMES_SET)))
        return 0;
    return check_metadata(args[ARGUMENTS_inode_setattr - 2], FMODE_WRITE);
}

/* An access list sets the mode, and a default one overrides the umask. */
INLINE long check_access_list(u64 dentry)
{
    CONFINED(state, -EACCES);

    if (check_metadata(dentry, 0))
        return -EACCES;
    if (!state->scope.rules.forbidden_mode || acts_for_filesystem(current_task()))
        return 0;
    return report_path(state, mount_of(state->writing_mount), address_of((void *)dentry),
                       ACTION_WRITE, RULE_FILES_CREATED_MODE, false)
               ? -EACCES
               : 0;
}

HOOK(inode_setxattr)
{
#ifndef ARGUMENTS_inode_set_acl
    u64 name[2] = {};

    read_kernel(name, sizeof(name), args[2]);
    if (name[0] == WORD("system.p") && name[1] == WORD("osix_acl"))
        return check_access_list(args[1]);
#endif
    return check_metadata(args[1], 0);
}

HOOK(inode_removexattr)
{
    return check_metadata(args[1], 0);
}

#ifdef ARGUMENTS_inode_set_acl
HOOK(inode_set_acl)
{
    return check_access_list(args[1]);
}

HOOK(inode_remove_acl)
{
    return check_metadata(args[1], 0);
}
#endif

#ifdef ARGUMENTS_inode_file_setattr
HOOK(inode_file_setattr)
{
    return check_metadata(args[0], 0);
}
#endif
