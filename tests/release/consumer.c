/* A user's first program. It is both C99 and C++. */
#include <vershm.h>

int main(int argc, char **argv)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    vershm *db;
    uint64_t version = 0;
    if (argc != 2 || vershm_open(argv[1], &options, &db) != VERSHM_OK)
        return 1;
    vershm_put(db, vershm_str("greeting"), vershm_str("hello"), VERSHM_ABSENT, &version);
    vershm_close(db);
    return version != 1;
}
