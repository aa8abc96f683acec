/* The API's long work: backup, restore, conversion, check, salvage and reclaiming. */
#include "api/argument.h"
#include "maintenance/backup.h"
#include "maintenance/check.h"
#include "maintenance/recopy.h"
#include "maintenance/restore.h"
#include "recovery/reclaim.h"
#include "session/context.h"

#include <inttypes.h>

vershm_status vershm_backup_observed(vershm *db, const char *path, const vershm_observer *observer)
{
    struct session *session;
    vershm_observer chosen;
    vershm_status status;
    if ((status = session_enter(db, TO_WRITE, &session)) == VERSHM_OK &&
        (status = check_path(path)) == VERSHM_OK &&
        (status = take_observer(&chosen, observer)) == VERSHM_OK)
        status = backup_write(&session->actor, path, &chosen);
    return session_return(db, status);
}

vershm_status vershm_backup(vershm *db, const char *path)
{
    return vershm_backup_observed(db, path, NULL);
}

/* The arguments of a call that makes a new store from another file. */
struct remaking {
    vershm_options options;
    vershm_observer observer;
};

static vershm_status take_remaking(struct remaking *remaking, const char *source, const char *path,
                                   const vershm_options *options, const vershm_observer *observer)
{
    vershm_status status;
    if ((status = take_observer(&remaking->observer, observer)) != VERSHM_OK ||
        (status = check_path(source)) != VERSHM_OK || (status = check_path(path)) != VERSHM_OK)
        return status;
    return take_options(&remaking->options, options);
}

vershm_status vershm_restore(const char *backup_path, const char *path,
                             const vershm_options *options, const vershm_observer *observer)
{
    struct remaking chosen;
    vershm_status status = take_remaking(&chosen, backup_path, path, options, observer);
    if (status != VERSHM_OK)
        return status;
    return restore_from_backup(backup_path, path, &chosen.options, &chosen.observer);
}

vershm_status vershm_convert(const char *path, const vershm_options *options,
                             const vershm_observer *observer)
{
    struct remaking chosen;
    vershm_status status = take_remaking(&chosen, path, path, options, observer);
    return status == VERSHM_OK ? recopy_in_place(path, &chosen.options, &chosen.observer) : status;
}

static vershm_status check_report(const vershm_report *report)
{
    return report ? check_struct(report, sizeof *report, "vershm_report") : VERSHM_OK;
}

vershm_status vershm_salvage(const char *damaged_path, const char *path,
                             const vershm_options *options, const vershm_observer *observer,
                             vershm_report *report)
{
    struct remaking chosen;
    vershm_status status;
    if ((status = check_report(report)) != VERSHM_OK ||
        (status = take_remaking(&chosen, damaged_path, path, options, observer)) != VERSHM_OK)
        return status;
    return recopy_damaged(damaged_path, path, &chosen.options, &chosen.observer, report);
}

static vershm_status run_check(vershm *db, const vershm_observer *observer, vershm_report *report)
{
    struct session *session;
    struct verifier verifier = {0};
    vershm_status status;
    if ((status = session_enter(db, TO_READ, &session)) != VERSHM_OK ||
        (status = take_observer(&verifier.observer, observer)) != VERSHM_OK ||
        (status = check_report(report)) != VERSHM_OK)
        return status;
    verifier.actor = &session->actor;
    session->callers++;
    status = check_store(&verifier);
    session->callers--;
    verify_report(&verifier, report);
    if (status == VERSHM_OK && verifier.report.problems)
        return fail(VERSHM_CORRUPT, "%s is damaged: the check found %" PRIu64 " problem%s",
                    db->handle->store.file.path, verifier.report.problems,
                    verifier.report.problems == 1 ? "" : "s");
    return status;
}

vershm_status vershm_check(vershm *db, const vershm_observer *observer, vershm_report *report)
{
    return session_return(db, run_check(db, observer, report));
}

vershm_status vershm_reclaim(vershm *db)
{
    struct session *session;
    vershm_status status = session_enter(db, TO_WRITE, &session);
    if (status == VERSHM_OK)
        reclaim_everything(&session->actor);
    return session_return(db, status);
}

vershm_status vershm_trim(vershm *db)
{
    struct session *session;
    vershm_status status;
    if ((status = session_enter(db, TO_WRITE, &session)) == VERSHM_OK &&
        (status = store_need_format_2(session->actor.store, "trimming")) == VERSHM_OK)
        status = reclaim_trim(&session->actor);
    return session_return(db, status);
}
