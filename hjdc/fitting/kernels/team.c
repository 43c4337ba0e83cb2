/* Threads that share out a list of jobs.
 *
 * A thread that sleeps can take longer to wake than a job takes, and one that spins keeps other
 * programs from its core. So a waiting thread stays awake, but offers its core at every turn. Jobs
 * go to whoever is free: nobody waits for a thread that has no core.
 */
#include <sched.h>
#include <stdatomic.h>
#include <unistd.h>

#define PATIENCE 50000 /* turns without a job, before a helper starts to doze */

typedef struct { /* zero at first */
  atomic_long unclaimed, unfinished, is_dismissed;
  void (*kernel)(const void *job, float *scratch);
  const char *jobs;
  float *scratch;
  int64_t job_bytes, scratch_floats; /* for each job, and for each thread */
} Team;

int64_t team_bytes(void) { return sizeof(Team); }

static int take_job(Team *team, int64_t thread) {
  long left = team->unclaimed;
  if (left <= 0) return 0;
  if (atomic_compare_exchange_weak(&team->unclaimed, &left, left - 1)) {
    team->kernel(team->jobs + (left - 1) * team->job_bytes, team->scratch + thread * team->scratch_floats);
    team->unfinished--;
  }
  return 1;
}

/* For the helpers, numbered from 1. */
void serve(Team *team, int64_t thread) {
  for (int64_t idle = 0; !team->is_dismissed; idle++)
    if (take_job(team, thread)) idle = 0;
    else if (idle < PATIENCE) sched_yield();
    else usleep(500);
}

void dismiss(Team *team) { team->is_dismissed = 1; }

/* Do the jobs, the last first. */
void run(Team *team, void (*kernel)(const void *, float *), const char *jobs, int64_t count,
         int64_t job_bytes, float *scratch, int64_t scratch_floats) {
  team->kernel = kernel, team->jobs = jobs, team->job_bytes = job_bytes;
  team->scratch = scratch, team->scratch_floats = scratch_floats;
  team->unfinished = count;
  team->unclaimed = count;
  while (team->unfinished)
    if (!take_job(team, 0)) sched_yield();
}
