#include "tasks/tasks.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define STAT_BLOCK_BYTES 512

void task_create(struct worker *worker)
{
    worker->store = worker->crew->engine->open(&worker->crew->site, true);
}

void task_create_loaded(struct worker *worker)
{
    task_create(worker);
    engine_load(worker->crew->engine, worker->store, &worker->crew->site.shape);
}

void task_open(struct worker *worker)
{
    worker->store = worker->crew->engine->open(&worker->crew->site, false);
}

/* Only resident pages: touching a hole would fill it, and touching past the end raises SIGBUS. */
static void touch_resident_pages(char *start, size_t bytes)
{
    size_t page_bytes = (size_t)sysconf(_SC_PAGESIZE);
    unsigned char *resident = allocate(bytes / page_bytes, 1);
    if (mincore(start, bytes, resident) != 0)
        die_errno("cannot find the store's resident pages");
    for (size_t page = 0; page < bytes / page_bytes; page++)
        if (resident[page] & 1)
            (void)*(volatile char *)(start + page * page_bytes);
    free(resident);
}

void task_prefault(struct worker *worker)
{
    char prefix[PATH_MAX];
    site_path(&worker->crew->site, "", prefix);
    FILE *maps = open_file("/proc/self/maps", "r");
    char line[2 * PATH_MAX];
    while (fgets(line, sizeof line, maps)) {
        void *start, *end;
        char readable;
        if (strstr(line, prefix) && sscanf(line, "%p-%p %c", &start, &end, &readable) == 3 &&
            readable == 'r')
            touch_resident_pages(start, (size_t)((char *)end - (char *)start));
    }
    fclose(maps);
}

/* Allocated space rather than length, as LMDB's file is sparse. */
static uint64_t allocated_bytes(const char *path)
{
    DIR *directory = opendir(path);
    if (!directory)
        die_errno("cannot list %s", path);
    uint64_t bytes = 0;
    for (struct dirent *entry; (entry = readdir(directory));) {
        struct stat status;
        if (fstatat(dirfd(directory), entry->d_name, &status, 0) != 0)
            die_errno("cannot examine %s in %s", entry->d_name, path);
        if (S_ISREG(status.st_mode))
            bytes += (uint64_t)status.st_blocks * STAT_BLOCK_BYTES;
    }
    closedir(directory);
    return bytes;
}

void task_weigh(struct worker *worker)
{
    const struct engine *engine = worker->crew->engine;
    worker->seat->bytes = engine->memory_bytes ? engine->memory_bytes(worker->store)
                                               : allocated_bytes(worker->crew->site.directory);
    if (engine->usage && is_ordered(&worker->crew->site.shape))
        worker->seat->usage = engine->usage(worker->store);
}

void task_close(struct worker *worker)
{
    worker->crew->engine->close(worker->store);
    worker->store = NULL;
}
