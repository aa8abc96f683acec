/* The libFuzzer target. FUZZ_SPECIMEN and FUZZ_TRIAL say whether it damages stores or backups.
 * An input's first byte chooses the species, and the rest is the script.
 * To replay a failure, give it the file that it saved. */
#include "trial.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/types.h>
#include <unistd.h>

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t input_size);

/* With the same hash secret in each run, a script hits the same words again. */
ssize_t fixed_getrandom(void *buffer, size_t size, unsigned flags) __asm__("getrandom");
ssize_t fixed_getrandom(void *buffer, size_t size, unsigned flags)
{
    (void)flags;
    for (size_t i = 0; i < size; i++)
        ((uint8_t *)buffer)[i] = (uint8_t)(i * 167 + 13);
    return (ssize_t)size;
}

static char directory[] = "/dev/shm/vershm-fuzz.XXXXXX";
static int first_directory;
static struct specimen specimens[SPECIES_COUNT];

static void remove_directory(void)
{
    rmdir(directory);
}

static void set_up(void)
{
    first_directory = open(".", O_PATH | O_CLOEXEC);
    require(first_directory >= 0 && mkdtemp(directory) && chdir(directory) == 0);
    require(atexit(remove_directory) == 0);
    for (enum species species = 0; species < SPECIES_COUNT; species++)
        specimens[species] = FUZZ_SPECIMEN(species);
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t input_size)
{
    if (input_size == 0)
        return 0;
    if (!specimens[0].bytes)
        set_up();
    size_t size;
    uint8_t *bytes =
        specimen_edit(&specimens[input[0] % SPECIES_COUNT], input + 1, input_size - 1, &size);
    require(chdir(directory) == 0);
    FUZZ_TRIAL(bytes, size);
    require(fchdir(first_directory) == 0);
    free(bytes);
    return 0;
}
