/* Preloaded into a Redis server, this shifts its wall clock by SHIFT seconds.
 * libfaketime would do the same, but it deadlocks with jemalloc. */
#include <stddef.h>
#include <sys/time.h>
#include <time.h>

int gettimeofday(struct timeval *restrict out, void *restrict zone) {
  struct timespec real;
  (void)zone;
  clock_gettime(CLOCK_REALTIME, &real);
  out->tv_sec = real.tv_sec + SHIFT;
  out->tv_usec = real.tv_nsec / 1000;
  return 0;
}

time_t time(time_t *out) {
  struct timeval shifted;
  gettimeofday(&shifted, NULL);
  if (out) *out = shifted.tv_sec;
  return shifted.tv_sec;
}
