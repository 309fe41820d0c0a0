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
 * @property {number} hit_ratio_margin zero unless the shadow follows a sample
 * @property {number} byte_hit_ratio_margin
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
 * @typedef {object} LinkUse
 * @property {number} sent
 * @property {number} received
 * @property {number} saved_by_cache
 * @property {number} saved_by_compression
 * @property {number} saved_by_deltas
 * @property {number | null} bytes_per_second
 * @property {number | null} seconds_saved
 */

/**
 * @typedef {object} Status
 * @property {string} version
 * @property {string} proxy
 * @property {string | null} setup_url
 * @property {boolean} writable
 * @property {boolean} offline
 * @property {boolean} metered
 * @property {boolean} recording
 * @property {string[]} recording_rules
 * @property {boolean} captive_portal
 * @property {string[]} intercept
 * @property {Sample} traffic
 * @property {LinkUse} link
 * @property {Partition[]} partitions
 * @property {{origin: string, link: string, reason: string | null}[]} links
 * @property {{host: string, tunnels: number, bytes: number, reason: string}[]} tunnelled
 * @property {Miss[]} offline_misses
 */

/**
 * @typedef {object} Exchange
 * @property {number} id
 * @property {number} time milliseconds since the Unix epoch
 * @property {string} client
 * @property {string | null} user_agent
 * @property {string | null} server_name set for a tunnel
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
 * @property {string} cursor
 * @property {number} status
 * @property {string | null} content_type
 * @property {number} age seconds
 * @property {"fits" | "same_method" | "other_method" | "must_revalidate" | "partial" | "other_variant" | "other_user" | "not_allowed"} [fit]
 * @property {string | null} vary
 * @property {number} length
 * @property {number} held
 * @property {number} ttl seconds, below zero once it is stale
 * @property {boolean} pinned
 * @property {boolean} private
 * @property {string[]} named_by
 * @property {boolean} offline_only
 * @property {string | null} method set unless it answers a GET
 * @property {boolean} format_1
 * @property {{reads: number, writes: number} | null} hint
 */

/** @typedef {{url: string, count: number, last: number}} Miss */

/**
 * @typedef {object} Nearest
 * @property {string} url
 * @property {{part: "origin" | "path" | "parameter" | "order", asked: string | null, stored: string | null}[]} differences
 */

/**
 * @typedef {object} Explanation
 * @property {string} key
 * @property {string | null} rule
 * @property {string} partition
 * @property {string} mode
 * @property {number | null} forced_lifetime_seconds
 * @property {Entry[]} variants
 * @property {Nearest | null} nearest
 */

/**
 * @typedef {object} Detail
 * @property {Exchange | null} request
 * @property {string[]} decision
 * @property {[string, string][]} request_fields
 * @property {[string, string][]} response_fields
 * @property {boolean} fields_are_cut
 * @property {boolean} is_brief
 * @property {boolean} has_body
 * @property {Explanation | null} cache
 * @property {{finding: string | null, rules: {purpose: string, text: string}[]}} advice
 */

/**
 * @typedef {object} Preview
 * @property {"text" | "image" | "binary"} kind
 * @property {string} content
 * @property {string | null} content_type
 * @property {boolean} is_cut
 */

/**
 * What each GET answers.
 * @typedef {object} Answers
 * @property {Status} status
 * @property {Sample[]} history
 * @property {Exchange[]} requests
 * @property {Entry[]} entries
 * @property {Miss[]} misses
 * @property {Explanation} explain
 * @property {Detail} detail
 * @property {Preview} preview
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
 * @param {"purge" | "pin" | "unpin" | "warm" | "fetch" | "intercept" | "clear-misses" | "offline" | "metered" | "record" | "policy"} name
 * @param {object} message
 * @returns {Promise<Record<string, unknown>>}
 */
export function tell(name, message) {
  return call(name, { method: "POST", body: JSON.stringify(message) });
}
