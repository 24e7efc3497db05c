"""A message that a signal prints at once.

mpiexec kills its ranks a second after it has passed on a signal. A factorisation may take longer, and Python's handlers
wait for it; so this handler is in C.
"""

from __future__ import annotations

import ctypes

from .. import internals

CODE = """
#define _POSIX_C_SOURCE 200809L
#include <signal.h>
#include <string.h>
#include <unistd.h>
static char texts[2][8192];
static volatile sig_atomic_t current, said;
static struct sigaction before[65];

static void speak(int number)
{
  if (!said) said = write(2, texts[current], strlen(texts[current])) > 0;
  before[number].sa_handler(number);
}
void listen_for(int number)
{
  sigaction(number, NULL, &before[number]);
  struct sigaction action = before[number];
  action.sa_handler = speak;
  said = texts[current][0] = 0;
  sigaction(number, &action, NULL);
}
void prepare(char const *text) { strncpy(texts[!current], text, sizeof texts[0] - 1); current = !current; }
int was_said(void) { return said; }
"""


class LastWords:
    """In front of Python's handlers for the given signals, until those are set again."""

    def __init__(self, signals: list[int]) -> None:
        self._library: ctypes.CDLL | None = None
        if signals:
            self._library = ctypes.CDLL(internals.compiled_library(CODE))
            for number in signals:
                self._library.listen_for(number)

    def prepare(self, message: str) -> None:
        if self._library:
            self._library.prepare(f"{message}\n".encode(errors="replace"))

    @property
    def said(self) -> bool:
        return bool(self._library and self._library.was_said())
