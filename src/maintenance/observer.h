/* Telling a caller's observer how far long work has come. */
#ifndef VERSHM_OBSERVER_H
#define VERSHM_OBSERVER_H

#include "system/base.h"

/* Any status but VERSHM_OK ends the work. */
static inline vershm_status observe_progress(const vershm_observer *observer, uint64_t done,
                                             uint64_t total)
{
    return observer->progress ? observer->progress(done, total, observer->context) : VERSHM_OK;
}

#endif
