/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Macros of the kernel, which BTF does not carry. They are the same on x86-64 and arm64. */
#pragma once

#define EPERM 1
#define EACCES 13
#define EBUSY 16
#define EINVAL 22
#define EPROTONOSUPPORT 93

#define SIGKILL 9
#define SIGXFSZ 25
#define SIGIO 29
#define CLONE_THREAD 0x10000
#define CLONE_INTO_CGROUP 0x200000000ULL
#define PF_IO_WORKER 0x10
#define PTRACE_MODE_NOAUDIT 0x4

#define CAP_CHOWN 0
#define CAP_DAC_OVERRIDE 1
#define CAP_DAC_READ_SEARCH 2
#define CAP_FOWNER 3
#define CAP_FSETID 4
#define CAP_NET_ADMIN 12
#define CAP_SYS_ADMIN 21
#define CAP_SYS_RESOURCE 24
#define CAP_MKNOD 27
#define CAP_SETFCAP 31
#define CAP_OPT_NOAUDIT 0x2

#define FMODE_READ 0x1
#define FMODE_WRITE 0x2
#define O_TRUNC 01000
#define O_EXEC_INTERNAL 040
#define O_TMPFILE_INTERNAL 020000000
#define S_IFMT 0170000
#define S_IFSOCK 0140000
#define S_IFLNK 0120000
#define S_IFREG 0100000
#define S_IFBLK 0060000
#define S_IFDIR 0040000
#define S_IFCHR 0020000
#define S_PRIVATE 0x200
#define ATTR_TIMES_SET (1 << 16)
#define ATTR_TOUCH (1 << 17)
#define MNT_NS_INTERNAL ((u64)-EINVAL)

#define PROC_SUPER_MAGIC 0x9fa0
#define BPF_FS_MAGIC 0xcafe4a11
#define CGROUP_SUPER_MAGIC 0x27e0eb
#define CGROUP2_SUPER_MAGIC 0x63677270

#define TIOCSTI 0x5412
#define TIOCLINUX 0x541c
#define FIOSETOWN 0x8901
#define SIOCSPGRP 0x8902
#define F_SETOWN 8
#define F_SETOWN_EX 15

#define PROT_WRITE 0x2
#define PROT_EXEC 0x4
#define VM_EXEC 0x4

#define AF_UNSPEC 0
#define AF_UNIX 1
#define AF_INET 2
#define AF_INET6 10
#define AF_NETLINK 16
#define SOCK_STREAM 1
#define SOCK_DGRAM 2
#define SOL_SOCKET 1
#define SO_SNDBUFFORCE 32
#define SO_RCVBUFFORCE 33
#define IPPROTO_TCP 6
#define IPPROTO_UDP 17
#define IPPROTO_IPV6 41
#define IPPROTO_MPTCP 262
#define IPV6_2292PKTOPTIONS 6
#define IPV6_RTHDR 57
#define NETLINK_ROUTE 0
#define NETLINK_AUDIT 9
#define MSG_FASTOPEN 0x20000000
#define IPV4_DESTINATION 16
#define IPV6_DESTINATION 24
#define IPV6_HEADER_SIZE 40
#define UDP_DESTINATION_PORT 2
#define DNS_PORT 53
#define MAX_UNIX_NAME 108
