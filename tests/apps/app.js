// An Express app with sessions, on its defaults: each answer has an ETag and no Cache-Control.

import { randomUUID } from "node:crypto";
import { once } from "node:events";
import express from "express";
import session from "express-session";

// Like most pages, it changes an analytics cookie on every visit.
const page = (name) => `<!doctype html><link rel="icon" href="data:,"><h1>Page of ${name}</h1><p></p>
<script type="module">
  document.cookie = "_ga=GA1.1." + Math.random();
  const response = await fetch("/api/notes");
  const { notes } = await response.json().catch(() => ({}));
  document.querySelector("p").textContent = notes ?? "no notes";
</script>`;

/** Starts the app on loopback. Set `delay`, in milliseconds, to make it slow. */
export async function startApp() {
  const state = { delay: 0, requests: 0 };
  const app = express();
  app.use((request, response, next) => {
    state.requests += 1;
    setTimeout(next, state.delay);
  });
  app.use(session({ secret: randomUUID(), resave: false, saveUninitialized: false }));
  app.get("/login", (request, response) => {
    response.send('<link rel="icon" href="data:,"><form method="post"><input name="name"><button>Sign in</button></form>');
  });
  app.post("/login", express.urlencoded(), (request, response) => {
    request.session.name = request.body.name;
    response.redirect(303, "/me");
  });
  app.use((request, response, next) => (request.session.name ? next() : response.status(401).send("<h1>Sign in</h1>")));
  app.get("/me", (request, response) => response.send(page(request.session.name)));
  app.get("/api/notes", (request, response) => response.json({ notes: `Notes of ${request.session.name}` }));

  const server = app.listen(0, "127.0.0.1");
  await once(server, "listening");
  return Object.assign(state, {
    url: `http://127.0.0.1:${server.address().port}`,
    stop: () => server.close().closeAllConnections(),
  });
}
