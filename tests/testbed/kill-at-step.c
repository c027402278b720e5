/* Preloaded into every process of a throwaway host. While /run/kill-at-step holds a countdown and a process group, each
 * call that changes a name on disk counts down, and the one that reaches zero kills its caller and that group instead. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/syscall.h>

long syscall(long number, ...);

static void step(void) {
    int control = open("/run/kill-at-step", O_RDWR | O_CLOEXEC);
    if (control < 0) return;
    int *shared = mmap(0, 2 * sizeof(int), PROT_READ | PROT_WRITE, MAP_SHARED, control, 0);
    syscall(SYS_close, control);
    if (__atomic_sub_fetch(shared, 1, __ATOMIC_SEQ_CST) == 0) {
        kill(-shared[1], SIGKILL);
        raise(SIGKILL);
    }
    munmap(shared, 2 * sizeof(int));
}

#define COUNTED(name)                                                     \
    int counted_##name(long a, long b, long c, long d, long e) __asm__(#name); \
    int counted_##name(long a, long b, long c, long d, long e) {          \
        int (*real)(long, long, long, long, long) = dlsym(RTLD_NEXT, #name); \
        step();                                                           \
        return real(a, b, c, d, e);                                       \
    }

COUNTED(rename)
COUNTED(renameat)
COUNTED(renameat2)
COUNTED(symlink)
COUNTED(symlinkat)
COUNTED(mkdir)
COUNTED(mkdirat)
COUNTED(unlink)
COUNTED(unlinkat)
COUNTED(fchown)
COUNTED(syncfs)
