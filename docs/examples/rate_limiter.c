/* Eight web workers serve one user, who may make 100 requests an hour. vershm_add_ttl() counts a
 * request, checks the limit and starts the window in one atomic step, so exactly 100 are granted.
 */
#include "example.h"

enum { WORKERS = 8, REQUESTS_EACH = 50, LIMIT = 100, WINDOW_MS = 3600 * 1000 };

static bool may_serve(vershm *db, vershm_bytes counter)
{
    vershm_status status = vershm_add_ttl(db, counter, 1, 0, LIMIT, WINDOW_MS, NULL);
    if (status != VERSHM_OUT_OF_RANGE)
        must(status);
    return status == VERSHM_OK;
}

static bool serve_requests(vershm *db, int worker)
{
    int granted = 0;
    meet_other_workers();
    for (int request = 0; request < REQUESTS_EACH; request++)
        granted += may_serve(db, vershm_str("requests/ann"));
    printf("worker %d granted %d of %d\n", worker, granted, REQUESTS_EACH);
    must(vershm_add(db, vershm_str("granted"), granted, 0, INT64_MAX, NULL));
    return true;
}

int main(void)
{
    vershm *db = example_open();
    run_workers(db, WORKERS, serve_requests);
    expect(get_number(db, vershm_str("granted")) == LIMIT, "exactly the limit is granted");

    int64_t left_ms;
    must(vershm_ttl(db, vershm_str("requests/ann"), &left_ms));
    printf("Retry-After: %d\n", (int)((left_ms + 999) / 1000));

    /* Ending the window early has the same effect as waiting for its end. */
    must(vershm_touch(db, vershm_str("requests/ann"), VERSHM_ANY, 0));
    expect(may_serve(db, vershm_str("requests/ann")), "the next window starts afresh");
    example_close(db);
}
