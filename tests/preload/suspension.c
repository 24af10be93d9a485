// Preloaded, it makes a SIGSTOP look like a suspended machine: the monotonic clock leaves the pause out.
#define _GNU_SOURCE
#include <pthread.h>
#include <stdint.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static const int64_t SECOND = 1000000000;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static int64_t last, hidden;

int clock_gettime(clockid_t clock, struct timespec *time) {
  if (clock != CLOCK_MONOTONIC) return (int)syscall(SYS_clock_gettime, clock, time);
  pthread_mutex_lock(&lock);
  syscall(SYS_clock_gettime, clock, time);
  int64_t now = time->tv_sec * SECOND + time->tv_nsec;
  if (last != 0 && now - last > 3 * SECOND) hidden += now - last;
  last = now;
  now -= hidden;
  pthread_mutex_unlock(&lock);
  time->tv_sec = now / SECOND;
  time->tv_nsec = now % SECOND;
  return 0;
}
