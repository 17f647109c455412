/* Threads that share the loops of one large run. They are Python's own, so no compiler needs OpenMP, and
   they last as long as the run, so a fork finds none. */
#include <pythread.h>

#define SPINS 3000 /* loops follow each other within microseconds, and waking a thread takes tens */
#if defined(__x86_64__) || defined(__i386__)
#define RELAX() __builtin_ia32_pause()
#elif defined(__aarch64__)
#define RELAX() __asm__ __volatile__("isb")
#else
#define RELAX()
#endif

enum { SIGNAL_IDLE, SIGNAL_POSTED, SIGNAL_ASLEEP };
typedef struct { int state; PyThread_type_lock lock; char own_cache_line[112]; } Signal;

static int open_signal(Signal *signal) {
  signal->lock = PyThread_allocate_lock();
  return signal->lock && PyThread_acquire_lock(signal->lock, NOWAIT_LOCK);
}

static void close_signal(Signal *signal) {
  if (!signal->lock) return;
  PyThread_release_lock(signal->lock);
  PyThread_free_lock(signal->lock);
}

static void post_signal(Signal *signal) {
  if (__atomic_exchange_n(&signal->state, SIGNAL_POSTED, __ATOMIC_ACQ_REL) == SIGNAL_ASLEEP)
    PyThread_release_lock(signal->lock);
}

static void await_signal(Signal *signal) {
  for (int spin = 0; spin < SPINS && __atomic_load_n(&signal->state, __ATOMIC_RELAXED) == SIGNAL_IDLE; spin++) RELAX();
  if (__atomic_exchange_n(&signal->state, SIGNAL_ASLEEP, __ATOMIC_ACQ_REL) == SIGNAL_IDLE)
    PyThread_acquire_lock(signal->lock, WAIT_LOCK);
  __atomic_store_n(&signal->state, SIGNAL_IDLE, __ATOMIC_RELAXED);
}

typedef void (*Loop)(void *context, ptrdiff_t first, ptrdiff_t last);
typedef struct { Signal go, done; Loop loop; void *context; ptrdiff_t first, last; } Worker;
typedef struct Team { struct Team *outer; int workers; Worker worker[]; } Team;
static _Thread_local Team *own_team;

static void serve(void *argument) {
  Worker *worker = argument;
  for (Loop loop = NULL;;) {
    await_signal(&worker->go);
    if ((loop = worker->loop)) loop(worker->context, worker->first, worker->last);
    post_signal(&worker->done);
    if (!loop) return;
  }
}

/* Starts the calling thread's team, and needs the GIL. Where threads cannot be had, the team is smaller. */
static Team *start_team(int threads) {
  Team *team = calloc(1, sizeof(Team) + threads * sizeof(Worker));
  if (!team) return NULL;
  for (Worker *worker = team->worker; team->workers < threads - 1; worker++, team->workers++)
    if (!open_signal(&worker->go) || !open_signal(&worker->done) ||
        PyThread_start_new_thread(serve, worker) == (unsigned long)-1)
      break;
  team->outer = own_team;
  return own_team = team;
}

static void end_team(Team *team) {
  if (!team) return;
  for (int k = 0; k <= team->workers; k++) { /* one more, whose thread may have failed to start */
    Worker *worker = team->worker + k;
    if (k < team->workers) {
      worker->loop = NULL;
      post_signal(&worker->go);
      await_signal(&worker->done);
    }
    close_signal(&worker->go);
    close_signal(&worker->done);
  }
  own_team = team->outer;
  free(team);
}

/* Shares a loop's trips among the team. Each thread takes the same share of every loop, so that its
   part of the state stays in its cache. */
static void parallel_for(Loop loop, void *context, ptrdiff_t trips) {
  Team *team = own_team;
  int workers = team ? team->workers : 0;
  for (int k = 0; k < workers; k++) {
    Worker *worker = team->worker + k;
    worker->loop = loop;
    worker->context = context;
    worker->first = trips * (k + 1) / (workers + 1);
    worker->last = trips * (k + 2) / (workers + 1);
    post_signal(&worker->go);
  }
  loop(context, 0, trips / (workers + 1));
  for (int k = 0; k < workers; k++) await_signal(&team->worker[k].done);
}
