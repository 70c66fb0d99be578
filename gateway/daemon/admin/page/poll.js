// Fetches a document again and again, for the whole gateway or for the site that the page's address names.

export const SITE = new URLSearchParams(location.search).get("site");

// The reader's choices outlast a reload of the page.
export const chosen = new Proxy(sessionStorage, {
  get: (storage, name) => JSON.parse(storage.getItem(name)),
  set: (storage, name, value) => (storage.setItem(name, JSON.stringify(value)), true),
});

export class Poll {
  #timer;
  #turn = 0;

  // `plan` returns the next request as {path, options, everyMs}, or nothing to pause until `now` is called.
  // `miss` is given the gateway's reason for a refusal, if it answered at all.
  constructor(plan, take, miss = () => {}) {
    Object.assign(this, { plan, take, miss });
    document.addEventListener("visibilitychange", () => this.now());
  }

  async now() {
    clearTimeout(this.#timer);
    const turn = ++this.#turn;
    const request = this.plan();
    if (!request) return;
    const query = new URLSearchParams({ ...request.options, ...(SITE && { site: SITE }) });
    const { answer, reason } = await fetch(`${request.path}?${query}`, { signal: AbortSignal.timeout(request.withinMs ?? 5000) })
      .then(async (response) => (response.ok ? { answer: await response.json() } : { reason: await response.text() }))
      .catch(() => ({}));
    if (turn !== this.#turn) return;
    if (answer) this.take(answer);
    else this.miss(reason);
    if (turn === this.#turn) this.#timer = setTimeout(() => this.now(), answer ? (this.plan()?.everyMs ?? 0) : 1000);
  }
}
