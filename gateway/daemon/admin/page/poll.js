// Fetches a document again and again, while the page is in sight.

const ANSWER_WITHIN_MS = 3000;

export class Poll {
  #timer;
  #turn = 0;

  // `plan` returns the next request as {url, everyMs}, or nothing to pause until `now` is called.
  constructor(plan, take, miss = () => {}) {
    Object.assign(this, { plan, take, miss });
    document.addEventListener("visibilitychange", () => this.now());
  }

  async now() {
    clearTimeout(this.#timer);
    const turn = ++this.#turn;
    const request = !document.hidden && this.plan();
    if (!request) return;
    const answer = await fetch(request.url, { signal: AbortSignal.timeout(ANSWER_WITHIN_MS) })
      .then((response) => (response.ok ? response.json() : null))
      .catch(() => null);
    if (turn !== this.#turn) return;
    this.#timer = setTimeout(() => this.now(), answer ? request.everyMs : 1000);
    if (answer) this.take(answer);
    else this.miss();
  }
}
