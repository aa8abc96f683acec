/* The screen of `top`, in ncurses. It fits itself to the terminal at each drawing. */
#ifndef VIEWS_SCREEN_H
#define VIEWS_SCREEN_H

#include "views/activity.h"

/* Returns false if the terminal's type is unknown, or cannot place its cursor. */
bool screen_open(void);
void screen_close(void);

void screen_draw(const char *path, const struct activity *activity);

/* Sleeps until a key, a resize or a signal, or for that long. Returns false if the user quits. */
bool screen_wait(int timeout_ms);

#endif
