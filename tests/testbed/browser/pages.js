// pages.js FOLDER: checks every page with axe, in light, in dark and on a phone, and saves its screenshots there.
const assert = require("node:assert");
const { execSync } = require("node:child_process");
const axe = require("/opt/browser/node_modules/axe-core");
const { withPage, pasteKey } = require("./chromium");
const ORIGIN = "http://127.0.0.1:3780";
const LOOKS = { light: ["light", 1100], dark: ["dark", 1100], phone: ["light", 360] };

withPage(async (page) => {
  page.on("request", (request) => assert(request.url().startsWith(ORIGIN), request.url()));
  page.on("console", (message) => assert.doesNotMatch(message.text(), /Content Security Policy/));
  const check = async (name, heading) => {
    assert.equal(await page.innerText("h1"), heading);
    await page.evaluate(axe.source);
    for (const [look, [colorScheme, width]] of Object.entries(LOOKS)) {
      await page.emulateMedia({ colorScheme });
      await page.setViewportSize({ width, height: 640 });
      const { violations } = await page.evaluate("axe.run()");
      assert.deepEqual(violations.map(({ id, nodes }) => `${name}, ${look}: ${id} at ${nodes[0].html}`), []);
      assert(await page.evaluate("document.documentElement.scrollWidth <= innerWidth"), `${name} is too wide`);
      await page.screenshot({ path: `${process.argv[2]}/${name}-${look}.png`, fullPage: true, caret: "initial" });
    }
  };
  const open = async (path, name, heading) => {
    await page.goto(ORIGIN + path);
    await check(name, heading);
  };
  const become = async (user) => {
    await page.context().clearCookies();
    await page.goto(execSync(`provision-users open ${user}`).toString());
  };

  await open("/", "stranger", "Sign in");
  await open("/_workstation/open/old", "spent-link", "This link is used up");
  await become("dev1");
  await open("/_workstation/", "new", "Dev One");
  await page.getByRole("button", { name: "Make a key" }).press("Enter");
  await page.getByRole("button", { name: "Copy the key" }).click();
  assert.match(await page.evaluate("navigator.clipboard.readText()"), /^ssh-ed25519 /);
  await pasteKey(page, "sk-ant-api03-0123456789abcdefghij");
  await page.locator("#codex summary").press("Enter");
  await check("pasted", "Dev One");
  await page.getByRole("button", { name: "Restart t3" }).click();
  execSync("until curl -s http://127.0.0.1:3773/ | grep -q sk-ant; do sleep 0.1; done", { timeout: 150_000 });
  await open("/_workstation/", "overview", "Dev One");
  await open("/_workstation/nothing", "missing", "Nothing is here");
  await open("/_workstation/admin", "admins-only", "For admins");
  execSync("systemctl stop t3-serve@dev1");
  await open("/", "stopped", "Your t3 is stopped");
  await become("dev2");
  await check("parked", "Your workstation is parked");
  await become("ops");
  await open("/_workstation/admin", "admin", "Everyone");
}, { permissions: ["clipboard-read", "clipboard-write"] });
