/* The loader keeps little static TLS for dlopen(), and all libraries of a process share it. */
#include "harness/host.h"

#include <dlfcn.h>
#include <link.h>

enum { MOST_BYTES = 32 };

/* One variable of the initial-exec model makes the whole of a library's TLS static. */
static int measure_tls(struct dl_phdr_info *object, size_t size, void *bytes)
{
    (void)size;
    if (strcmp(object->dlpi_name, linked_path()) != 0)
        return 0;
    for (size_t i = 0; i < object->dlpi_phnum; i++)
        if (object->dlpi_phdr[i].p_type == PT_TLS)
            *(uint64_t *)bytes = object->dlpi_phdr[i].p_memsz;
    return 1;
}

Test(static_tls, library_takes_a_few_words)
{
    uint64_t bytes = 0;
    must(dl_iterate_phdr(measure_tls, &bytes));
    must_le(bytes, MOST_BYTES);
}

Test(static_tls, library_loads_after_a_greedy_one)
{
    if (!dlopen(BALLAST_PATH, RTLD_NOW)) {
        const char *reason = dlerror();
        must_say(strstr(reason, "static TLS"), "%s", reason);
        cr_skip_test("this loader has no room even for the greedy library");
    }
    struct library library = copy_load();
    vershm *db = library_open(&library);
    must_ok(library_put(&library, db, "key"));
    library.close(db);

    db = store_open();
    must_hold(db, "key", "key");
    store_finish(db);
}
