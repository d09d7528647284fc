// A certified OpenID provider for the tests. Its arguments are the folder that holds its packages,
// and a JSON file with its settings. It serves its own plain pages, which load nothing else.

import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { pathToFileURL } from "node:url";

const [packages, settingsFile] = process.argv.slice(2);
const library = pathToFileURL(`${packages}/node_modules/oidc-provider/lib/index.js`);
const { default: Provider } = await import(library);
const { issuer, port, keys, clients, groups, audience } = JSON.parse(readFileSync(settingsFile));

const provider = new Provider(issuer, {
  clients,
  jwks: { keys },
  cookies: { keys: ["a key for the tests"] },
  pkce: { required: () => true },
  claims: { openid: ["sub"], profile: ["preferred_username", "groups"] },
  findAccount: (_, sub) => {
    const name = sub.replace(/^id-/, "");
    return { accountId: sub, claims: () => ({ sub, preferred_username: name, groups: groups[name] }) };
  },
  extraTokenClaims: (_, token) => ({ groups: groups[token.clientId] }),
  // The hub is the hospital's own application, so nobody is asked for consent.
  async loadExistingGrant({ oidc }) {
    const existing = oidc.session.grantIdFor(oidc.client.clientId);
    if (existing) return provider.Grant.find(existing);
    const grant = new provider.Grant({
      clientId: oidc.client.clientId,
      accountId: oidc.session.accountId,
    });
    grant.addOIDCScope("openid profile");
    await grant.save();
    return grant;
  },
  renderError(context, output) {
    context.body = output;
  },
  features: {
    devInteractions: { enabled: false },
    clientCredentials: { enabled: true },
    backchannelLogout: { enabled: true },
    resourceIndicators: {
      getResourceServerInfo: (_, resource) => ({
        scope: "",
        audience: resource === "urn:hub" ? audience : resource,
        accessTokenFormat: "jwt",
        accessTokenTTL: 600,
      }),
    },
    rpInitiatedLogout: {
      logoutSource(context, form) {
        context.body = `<!doctype html>${form}
          <button form="op.logoutForm" name="logout" value="yes">Sign out everywhere</button>`;
      },
      postLogoutSuccessSource(context) {
        context.body = "<!doctype html><p>Signed out.";
      },
    },
  },
});

async function signIn(request, response) {
  if (request.method === "GET") {
    response.setHeader("Content-Type", "text/html");
    response.end(`<!doctype html><form method="post">
      <label>Account <input name="account"></label><button>Continue</button></form>`);
    return;
  }
  const account = new URLSearchParams(await text(request)).get("account");
  const result = account ? { login: { accountId: `id-${account}` } } : { error: "access_denied" };
  await provider.interactionFinished(request, response, result);
}

const serveProtocol = provider.callback();
createServer((request, response) => {
  const serve = request.url.startsWith("/interaction/") ? signIn : serveProtocol;
  serve(request, response);
}).listen(port, "127.0.0.1");
