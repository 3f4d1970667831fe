// Preloaded into a server, this makes calls on its files fail or block while the file $SHIM_RULE
// has a line: SERIAL ERRNO CALLS SPARED PREFIX.
//
// CALLS has a letter for each kind of call: r(ead at an offset), n (read the next bytes), w(rite),
// s(ync), u(nlink) and m(ove). Of those on paths that begin with PREFIX, the first SPARED go through. The
// others fail with ERRNO, or if that is 0, wait until the rule changes. Each of them creates the file
// $SHIM_RULE.SERIAL.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

struct rule {
    int serial, error, spared;
    char calls[8], prefix[1024];
};

static int read_rule(struct rule *rule) {
    char line[1200] = {0};
    int fd = open(getenv("SHIM_RULE"), O_RDONLY);
    if (fd < 0) return 0;
    ssize_t len = syscall(SYS_read, fd, line, sizeof line - 1);
    close(fd);
    return len > 0 && sscanf(line, "%d %d %7s %d %1023[^\n]", &rule->serial, &rule->error,
                             rule->calls, &rule->spared, rule->prefix) == 5;
}

static int is_spared(const struct rule *rule) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    static int serial, seen;
    pthread_mutex_lock(&lock);
    if (serial < rule->serial) serial = rule->serial, seen = 0;
    int spared = seen++ < rule->spared;
    pthread_mutex_unlock(&lock);
    return spared;
}

// The call is on `path`, or on `fd` if that is null.
static int fails(char call, int fd, const char *path) {
    struct rule rule, now;
    char name[PATH_MAX], target[PATH_MAX] = {0};
    if (!read_rule(&rule) || !strchr(rule.calls, call)) return 0;
    if (!path) {
        snprintf(name, sizeof name, "/proc/self/fd/%d", fd);
        if (readlink(name, target, sizeof target - 1) < 0) return 0;
        path = target;
    }
    if (strncmp(path, rule.prefix, strlen(rule.prefix)) || is_spared(&rule)) return 0;
    snprintf(name, sizeof name, "%s.%d", getenv("SHIM_RULE"), rule.serial);
    close(open(name, O_WRONLY | O_CREAT, 0600));
    while (!rule.error && read_rule(&now) && now.serial == rule.serial) usleep(5000);
    errno = rule.error;
    return rule.error;
}

#define WRAP(type, name, call, fd, path, parameters, arguments)        \
    type name parameters {                                             \
        static type(*real) parameters;                                 \
        if (!real) real = dlsym(RTLD_NEXT, #name);                     \
        return fails(call, fd, path) ? -1 : real arguments;            \
    }

WRAP(ssize_t, pread64, 'r', fd, NULL, (int fd, void *to, size_t len, off64_t at), (fd, to, len, at))
WRAP(ssize_t, read, 'n', fd, NULL, (int fd, void *to, size_t len), (fd, to, len))
WRAP(ssize_t, pwrite64, 'w', fd, NULL, (int fd, const void *from, size_t len, off64_t at),
     (fd, from, len, at))
WRAP(ssize_t, write, 'w', fd, NULL, (int fd, const void *from, size_t len), (fd, from, len))
WRAP(int, fsync, 's', fd, NULL, (int fd), (fd))
WRAP(int, fdatasync, 's', fd, NULL, (int fd), (fd))
WRAP(int, sync_file_range, 's', fd, NULL, (int fd, off64_t at, off64_t len, unsigned flags),
     (fd, at, len, flags))
WRAP(int, unlink, 'u', -1, path, (const char *path), (path))
WRAP(int, rename, 'm', -1, from, (const char *from, const char *to), (from, to))
