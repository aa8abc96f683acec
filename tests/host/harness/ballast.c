/* A library that takes most of the static TLS which the loader keeps for late arrivals. */
enum { BALLAST_BYTES = 1300 };

char *ballast(void);
char *ballast(void)
{
    static _Thread_local char bytes[BALLAST_BYTES] __attribute__((tls_model("initial-exec")));
    return bytes;
}
