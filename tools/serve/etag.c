#include "serve/etag.h"

#include "base/alloc.h"

#include <inttypes.h>
#include <stdio.h>

struct member {
    bool weak;
    vershm_bytes opaque; /* Without its quotes. */
};

struct etag etag_of(uint64_t store_id, uint64_t version)
{
    struct etag etag;
    snprintf(etag.text, sizeof etag.text, "\"%" PRIu64 "-%016" PRIx64 "\"", version, store_id);
    return etag;
}

/* A list may have empty members. */
static const char *skip_separators(const char *list)
{
    return list + strspn(list, ", \t");
}

/* Reads a list's first member. Gives the rest of the list, or NULL if the member is malformed. */
static const char *read_member(const char *list, struct member *member)
{
    member->weak = strncmp(list, "W/\"", 3) == 0;
    const char *start = list + (member->weak ? 2 : 0);
    bool quoted = *start == '"';
    start += quoted;
    size_t size = quoted ? strcspn(start, "\" \t") : strspn(start, "0123456789");
    member->opaque = vershm_mem(start, size);
    if (quoted ? start[size] != '"' : size == 0)
        return NULL;
    const char *rest = start + size + quoted;
    rest += strspn(rest, " \t");
    return *rest == ',' || *rest == '\0' ? skip_separators(rest) : NULL;
}

bool etag_list_is_valid(const char *list)
{
    if (strcmp(list, "*") == 0)
        return true;
    struct member member;
    list = skip_separators(list);
    while (list && *list)
        list = read_member(list, &member);
    return list != NULL;
}

static bool member_matches(struct member member, const struct etag *etag,
                           enum etag_comparison comparison)
{
    if (!*etag->text)
        return false;
    const char *opaque = etag->text + 1;
    bool is_tag = bytes_compare(member.opaque, vershm_mem(opaque, strcspn(opaque, "\""))) == 0;
    bool is_version = bytes_compare(member.opaque, vershm_mem(opaque, strcspn(opaque, "-"))) == 0;
    return comparison == ETAG_WEAK ? is_tag : !member.weak && (is_tag || is_version);
}

bool etag_list_matches(const char *list, const struct etag *etag, enum etag_comparison comparison)
{
    if (strcmp(list, "*") == 0)
        return true;
    for (list = skip_separators(list); list && *list;) {
        struct member member;
        list = read_member(list, &member);
        if (member_matches(member, etag, comparison))
            return true;
    }
    return false;
}
