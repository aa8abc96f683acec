/* usage: plugin_host LIBRARY STORE
 * Loads and unloads the library as a language binding does. Its thread-exit, fork and exit handlers
 * all run after dlclose(), and crash if their code went with it. */
#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>
#include <vershm.h>

#define LOOK_UP(library, name) (__extension__(__typeof__(name) *) dlsym(library, #name))

static void require(bool holds, const char *what)
{
    if (!holds) {
        fprintf(stderr, "failed: %s\n", what);
        exit(EXIT_FAILURE);
    }
}

static void *load_write_unload(void *arguments)
{
    static uint64_t version = VERSHM_ABSENT;
    char **argv = arguments;
    void *library = dlopen(argv[1], RTLD_NOW | RTLD_LOCAL);
    require(library != NULL, dlerror());

    vershm *db;
    require(LOOK_UP(library, vershm_open)(argv[2], NULL, &db) == VERSHM_OK, "open");
    vershm_bytes key = vershm_str("key");
    require(LOOK_UP(library, vershm_put)(db, key, key, version, &version) == VERSHM_OK, "put");
    LOOK_UP(library, vershm_close)(db);
    require(dlclose(library) == 0, "dlclose");
    return NULL;
}

int main(int argc, char **argv)
{
    require(argc == 3, "two arguments");
    for (int round = 0; round < 3; round++) {
        pthread_t thread;
        require(pthread_create(&thread, NULL, load_write_unload, argv) == 0, "pthread_create");
        require(pthread_join(thread, NULL) == 0, "pthread_join");

        int status;
        pid_t child = fork();
        if (child == 0)
            exit(EXIT_SUCCESS);
        require(child > 0 && waitpid(child, &status, 0) == child && status == 0, "fork");
    }
}
