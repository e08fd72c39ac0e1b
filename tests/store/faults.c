/* Preloaded into a process, this fails its writes, syncs and renames in the folder $FAULTY_FOLDER.
 *
 * The call that brings `countdown` to zero fails with `error_number`. While the file $DISK_IS_FULL exists,
 * every write fails as on a full disk.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

int countdown = 0, error_number = EIO, syncs = 0;

static int fails_at(const char *path, int needs_room) {
    const char *folder = getenv("FAULTY_FOLDER"), *full = getenv("DISK_IS_FULL");
    if (strncmp(path, folder, strlen(folder))) return 0;
    if (needs_room && full && !access(full, F_OK)) return errno = ENOSPC;
    return countdown > 0 && __sync_sub_and_fetch(&countdown, 1) == 0 ? errno = error_number : 0;
}

static int fails(int descriptor, int needs_room) {
    char link[32], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    return readlink(link, path, sizeof path - 1) > 0 ? fails_at(path, needs_room) : 0;
}

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

ssize_t write(int d, const void *data, size_t size) { return fails(d, 1) ? -1 : REAL(write)(d, data, size); }
ssize_t pwrite64(int d, const void *data, size_t size, off64_t at) {
    return fails(d, 1) ? -1 : REAL(pwrite64)(d, data, size, at);
}
ssize_t pwrite(int d, const void *data, size_t size, off_t at) { return pwrite64(d, data, size, at); }
int posix_fallocate64(int d, off64_t at, off64_t size) {
    return fails(d, 1) ? errno : REAL(posix_fallocate64)(d, at, size);
}
/* No test cuts the power, so a sync is only counted, which spares the wait for the disk. */
int fsync(int d) { return syncs++, fails(d, 0) ? -1 : 0; }
int fdatasync(int d) { return fsync(d); }
int mkdir(const char *path, mode_t mode) { return fails_at(path, 1) ? -1 : REAL(mkdir)(path, mode); }
int rename(const char *from, const char *to) { return fails_at(from, 0) ? -1 : REAL(rename)(from, to); }
