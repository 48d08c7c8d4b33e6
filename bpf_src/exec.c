// SPDX-License-Identifier: MIT OR GPL-2.0-only
/* Running code: programs, scripts, libraries, and memory that the program filled itself. */

/* Called for a script and again for its interpreter. */
HOOK(bprm_check_security)
{
    struct file *file = ((struct linux_binprm *)args[0])->file;
    CONFINED(state, -EACCES);

    return check_path(state, file->mnt, file->dentry, MARK_EXECUTE);
}

INLINE long check_code_in_memory(struct task_state *state)
{
    if (!has_flag(&state->scope, FLAG_NO_EXECUTABLE_MEMORY))
        return 0;
    return refuse(&state->scope, ACTION_MEMORY, RULE_PROCESS_EXECUTABLE_MEMORY,
                  OPERATION_EXECUTABLE_MEMORY);
}

/* Shared anonymous memory is backed by a file that only the kernel knows. */
INLINE bool is_anonymous(struct file *file)
{
    return is_null(file) || !file || file->f_inode->i_flags & S_PRIVATE;
}

INLINE long check_library(struct task_state *state, struct file *file)
{
    struct access access = {state, file->dentry, file->mnt, MARK_EXECUTE, .is_mapping = true};

    return check_access(&access);
}

/* This is also what stops `ld.so ./written`. */
HOOK(mmap_file)
{
    struct file *file = (void *)args[0];
    u64 protection = args[2];

    if (!(protection & PROT_EXEC))
        return 0;
    CONFINED(state, -EACCES);
    if (is_anonymous(file))
        return check_code_in_memory(state);
    if (check_library(state, file))
        return -EACCES;
    return protection & PROT_WRITE ? check_code_in_memory(state) : 0;
}

HOOK(file_mprotect)
{
    struct vm_area_struct *area = (void *)args[0];
    u64 protection = args[2];

    if (!(protection & PROT_EXEC) || (area->vm_flags & VM_EXEC && !(protection & PROT_WRITE)))
        return 0;
    CONFINED(state, -EACCES);
    struct file *file = area->vm_file;

    /* The pages may have been written since they were mapped, whatever file is behind them. */
    if (check_code_in_memory(state))
        return -EPERM;
    if (is_anonymous(file) || area->vm_flags & VM_EXEC)
        return 0;
    return check_library(state, file);
}
