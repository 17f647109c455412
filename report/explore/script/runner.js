// Sends jobs to a worker, one at a time.

// A job that is no longer wanted may go on for this long, which is cheaper than a new worker.
const PATIENCE_MS = 300;

class Runner {
  /** @param {Contents} contents @param {string} source the worker's script */
  constructor(contents, source) {
    this.contents = contents;
    this.address = URL.createObjectURL(new Blob([source], { type: "text/javascript" }));
    /** @type {{ job: Job, finish: (reply: Reply | null) => void }[]} The first is running. */
    this.queue = [];
    this.timer = 0;
    this.worker = this.newWorker();
  }

  newWorker() {
    const worker = new Worker(this.address);
    worker.postMessage(this.contents);
    worker.onmessage = ({ data }) => this.finishFirst(data);
    worker.onerror = () => this.finishFirst({ error: "this browser could not start the model" });
    return worker;
  }

  /** Give the running job its reply, and start the next. @param {Reply | null} reply */
  finishFirst(reply) {
    clearTimeout(this.timer);
    this.timer = 0;
    const first = this.queue.shift();
    if (this.queue.length) this.worker.postMessage(this.queue[0].job);
    first?.finish(reply);
  }

  /**
   * Run a job, and give its reply, or null if a later job has taken its place.
   * @param {Job} job @returns {Promise<Reply | null>}
   */
  run(job) {
    return new Promise((finish) => {
      for (const waiting of this.queue.splice(1)) waiting.finish(null);
      this.queue.push({ job, finish });
      if (this.queue.length === 1) this.worker.postMessage(job);
      else this.timer ||= setTimeout(() => this.abandonFirst(), PATIENCE_MS);
    });
  }

  abandonFirst() {
    this.worker.terminate();
    this.worker = this.newWorker();
    this.finishFirst(null);
  }
}
