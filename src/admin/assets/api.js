// The admin API, as the dashboard uses it.

/**
 * @typedef {object} Sample
 * @property {number} at milliseconds since the daemon started
 * @property {number} lookups
 * @property {number} hits
 * @property {number} bytes_served
 * @property {number} bytes_saved
 */

/**
 * @typedef {object} Standing
 * @property {string} policy
 * @property {boolean} active
 * @property {number} requests
 * @property {number} hits
 * @property {number} bytes
 * @property {number} hit_bytes
 * @property {number} evictions
 */

/**
 * @typedef {object} Partition
 * @property {string} name
 * @property {number} capacity
 * @property {number} bytes
 * @property {number} entries
 * @property {string | null} following
 * @property {Standing[]} policies
 */

/**
 * @typedef {object} Status
 * @property {string} version
 * @property {string} proxy
 * @property {string | null} setup_url
 * @property {boolean} writable
 * @property {boolean} offline
 * @property {boolean} metered
 * @property {boolean} captive_portal
 * @property {string[]} intercept
 * @property {Sample} traffic
 * @property {Partition[]} partitions
 * @property {{origin: string, link: string, reason: string | null}[]} links
 * @property {{host: string, tunnels: number, bytes: number}[]} tunnelled
 * @property {Miss[]} offline_misses
 */

/**
 * @typedef {object} Exchange
 * @property {number} time milliseconds since the Unix epoch
 * @property {string} method
 * @property {string} url
 * @property {number} status
 * @property {string} result
 * @property {string | null} reason
 * @property {string | null} why_not
 * @property {number} bytes
 * @property {number} ms
 */

/**
 * @typedef {object} Entry
 * @property {string} url
 * @property {string | null} vary
 * @property {number} length
 * @property {number} held
 * @property {number} ttl seconds, below zero once it is stale
 * @property {boolean} pinned
 * @property {boolean} private
 * @property {string[]} named_by
 * @property {boolean} format_1
 * @property {{reads: number, writes: number} | null} hint
 */

/** @typedef {{url: string}} Miss */

/**
 * What each GET answers.
 * @typedef {object} Answers
 * @property {Status} status
 * @property {Sample[]} history
 * @property {Exchange[]} requests
 * @property {Entry[]} entries
 * @property {Miss[]} misses
 * @property {{name: string, summary: string}[]} policies
 */

const TOKEN_KEY = "pannier-token";

// The token moves from the address bar to local storage, which every tab on this host and port
// shares. A cookie would not do: browsers send it to every port of the host. A token is kept only
// once the API has taken it, so that an outdated link does not sign the other tabs out.
const offered = new URLSearchParams(location.search).get("token");
if (offered) {
  history.replaceState(null, "", "/");
  const answer = await fetch(`/api/offline?${new URLSearchParams({ token: offered })}`).catch(() => null);
  if (answer?.status !== 401) localStorage.setItem(TOKEN_KEY, offered);
}

/**
 * @param {string} path
 * @param {RequestInit} [init]
 */
async function call(path, init) {
  const headers = { Authorization: `Bearer ${localStorage.getItem(TOKEN_KEY) ?? ""}` };
  const response = await fetch(`/api/${path}`, { ...init, headers }).catch(() => {
    throw new Error("pannier is not answering. This page goes on trying.");
  });
  if (response.status === 401) {
    throw new Error("This page needs the admin token. Run “pannier dashboard”, or open the link that “pannier status” prints.");
  }
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

/**
 * @template {keyof Answers} Name
 * @param {Name} name
 * @param {Record<string, string>} [query]
 * @returns {Promise<Answers[Name]>}
 */
export function ask(name, query) {
  return call(`${name}?${new URLSearchParams(query)}`);
}

/**
 * @param {"purge" | "pin" | "unpin" | "warm" | "clear-misses" | "offline" | "metered" | "policy"} name
 * @param {object} message
 * @returns {Promise<Record<string, unknown>>}
 */
export function tell(name, message) {
  return call(name, { method: "POST", body: JSON.stringify(message) });
}
