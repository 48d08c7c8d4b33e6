/*
 * Repeats one operation and prints the nanoseconds that each took. In an --icount guest,
 * that is a number of instructions.
 *
 * usage: syscalls [--landlock] (confined|free) OPERATION...
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/landlock.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define GRANTED "/srv/bench/data"
#define DEEP_FILE GRANTED "/a/b/c/file"
#define FORBIDDEN_FILE "/srv/bench/forbidden"
#define CLOSED_PORT 9
#define BATCHES 5

static char *program;
static int data_fd;

static void open_and_close(void)
{
    int fd = open(DEEP_FILE, O_RDONLY);

    if (fd < 0)
        err(1, "open");
    close(fd);
}

/* A closed port is the cheapest TCP connect, so the hooks' share is at its largest. */
static void connect_and_close(void)
{
    struct sockaddr_in address = {AF_INET, htons(CLOSED_PORT), {htonl(INADDR_LOOPBACK)}};
    int fd = socket(AF_INET, SOCK_STREAM, 0);

    if (!connect(fd, (struct sockaddr *)&address, sizeof(address)) || errno != ECONNREFUSED)
        err(1, "connect");
    close(fd);
}

static void reap(pid_t child)
{
    int status;

    if (child < 0 || waitpid(child, &status, 0) < 0 || status)
        errx(1, "a child failed");
}

static void exec_and_wait(void)
{
    pid_t child = vfork();

    if (!child) {
        execl(program, program, NULL);
        _exit(1);
    }
    reap(child);
}

static void fork_and_wait(void)
{
    pid_t child = fork();

    if (!child)
        _exit(0);
    reap(child);
}

static void read_byte(void)
{
    char byte;

    if (pread(data_fd, &byte, 1, 0) != 1)
        err(1, "read");
}

static void write_byte(void)
{
    if (pwrite(data_fd, "x", 1, 0) != 1)
        err(1, "write");
}

static const struct operation {
    const char *name;
    void (*run)(void);
    int repeats;
} operations[] = {
    {"open", open_and_close, 4000}, {"connect", connect_and_close, 1000},
    {"exec", exec_and_wait, 100},   {"fork", fork_and_wait, 200},
    {"read", read_byte, 10000},     {"write", write_byte, 10000},
};

static double now(void)
{
    struct timespec time;

    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

static int compare(const void *left, const void *right)
{
    return (*(double *)left > *(double *)right) - (*(double *)left < *(double *)right);
}

static void measure(const struct operation *operation)
{
    double costs[BATCHES];

    for (int batch = 0; batch < BATCHES; batch++) {
        double start = now();

        for (int i = 0; i < operation->repeats; i++)
            operation->run();
        costs[batch] = (now() - start) / operation->repeats;
    }
    qsort(costs, BATCHES, sizeof(*costs), compare);
    printf("%s %.1f %d\n", operation->name, costs[BATCHES / 2], BATCHES * operation->repeats);
}

static void enter_landlock(void)
{
    __u64 rights = LANDLOCK_ACCESS_FS_READ_FILE | LANDLOCK_ACCESS_FS_WRITE_FILE;
    struct landlock_ruleset_attr ruleset = {.handled_access_fs = rights};
    struct landlock_path_beneath_attr rule = {rights, open(GRANTED, O_PATH)};
    int fd = syscall(SYS_landlock_create_ruleset, &ruleset, sizeof(ruleset), 0);

    if (syscall(SYS_landlock_add_rule, fd, LANDLOCK_RULE_PATH_BENEATH, &rule, 0) ||
        prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) || syscall(SYS_landlock_restrict_self, fd, 0))
        err(1, "Landlock");
}

/* A figure for "confined" means nothing unless something is really refused. */
static void check_confinement(const char *expected)
{
    bool confined = open(FORBIDDEN_FILE, O_RDONLY) < 0 && errno == EACCES;

    if (confined != !strcmp(expected, "confined"))
        errx(1, "this process should be %s, and is not", expected);
}

int main(int argc, char **argv)
{
    if (argc == 1)
        return 0;
    program = *argv++;
    if (!strcmp(*argv, "--landlock")) {
        enter_landlock();
        argv++;
    }
    check_confinement(*argv++);
    data_fd = open(DEEP_FILE, O_RDWR);
    for (; *argv; argv++)
        for (size_t i = 0; i < sizeof(operations) / sizeof(*operations); i++)
            if (!strcmp(*argv, operations[i].name))
                measure(&operations[i]);
    return 0;
}
