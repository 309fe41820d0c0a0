// A signed-in app over HTTPS, with a GraphQL API on a second origin. Every answer says no-store.

import { randomUUID } from "node:crypto";
import { once } from "node:events";
import https from "node:https";
import cors from "cors";
import express from "express";
import session from "express-session";
import { buildSchema } from "graphql";
import { createHandler } from "graphql-http/lib/use/express";

const schema = buildSchema(`
  type Note { id: Int!, title: String!, text: String! }
  type Query { notes: [Note!]!, note(id: Int!): Note }
  type Mutation { add(title: String!): Note! }`);

const head = '<!doctype html><link rel="icon" href="data:,">';

const script = (api) => `
  const [main, status] = ["main", "[role=status]"].map((it) => document.querySelector(it));
  async function ask(query, variables) {
    const response = await fetch("${api}/graphql", {
      method: "POST",
      credentials: "include",
      headers: { "Content-Type": "application/json", "X-App-Version": "1" },
      body: JSON.stringify({ query, variables }),
    });
    return (await response.json()).data;
  }
  async function show() {
    const id = location.hash.slice(1);
    main.textContent = id
      ? (await ask("query Note($id: Int!) { note(id: $id) { text } }", { id: Number(id) })).note.text
      : (await ask("{ notes { title } }")).notes.map((it) => it.title).join(", ");
  }
  document.querySelector("button").onclick = () => ask('mutation { add(title: "Milk") { id } }')
    .then((data) => data.add.id)
    .then(() => (status.textContent = "Saved"), () => (status.textContent = "Not saved"));
  show().catch(() => (main.textContent = "Cannot load"));`;

export async function startNotes(tls) {
  const [site, api] = [express(), express()];
  const servers = [site, api].map((app) => https.createServer(tls, app).listen(0, "127.0.0.1"));
  await Promise.all(servers.map((server) => once(server, "listening")));
  const [url, apiUrl] = servers.map((server) => `https://127.0.0.1:${server.address().port}`);

  const sessions = session({ secret: randomUUID(), resave: false, saveUninitialized: false, cookie: { secure: true } });
  for (const app of [site, api]) {
    app.use(sessions, (request, response, next) => {
      response.set("Cache-Control", "no-store");
      next();
    });
  }

  site.get("/login", (request, response) => {
    response.send(`${head}<form method="post"><input name="name"><button>Sign in</button></form>`);
  });
  site.post("/login", express.urlencoded(), (request, response) => {
    const { name } = request.body;
    const notes = [{ id: 1, title: `Plans of ${name}`, text: `Secret of ${name}` }];
    Object.assign(request.session, { name, notes });
    response.redirect(303, "/");
  });
  site.use((request, response, next) => (request.session.name ? next() : response.redirect("/login")));
  site.get("/", (request, response) => response.redirect("/notes"));
  site.get("/app.js", (request, response) => response.type("js").send(script(apiUrl)));
  site.get("/notes", (request, response) => {
    response.send(`${head}<h1>${request.session.name}</h1><main></main><button>Add</button>
      <p role="status"></p><script type="module" src="/app.js"></script>`);
  });

  const rootValue = {
    notes: (_, { notes }) => notes,
    note: ({ id }, { notes }) => notes.find((it) => it.id === id),
    add: ({ title }, { notes }) => notes[notes.push({ id: notes.length + 1, title, text: "" }) - 1],
  };
  api.use(cors({ origin: url, credentials: true, maxAge: 0 }));
  api.all("/graphql", createHandler({ schema, rootValue, context: ({ raw }) => ({ notes: raw.session.notes }) }));

  return { url, stop: () => servers.forEach((server) => server.close().closeAllConnections()) };
}
