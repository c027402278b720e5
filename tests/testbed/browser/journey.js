// journey.js URL KEY [LOGIN]: ann's first visit, by a link or through the login form.
const assert = require("node:assert");
const { withPage, signIn, typeInTerminal, terminalShows, pasteKey } = require("./chromium");
const [url, key, login] = process.argv.slice(2);
const at = (path) => new URL(path, url).href;

const visit = async (page) => {
  await (login ? signIn(page, url, login) : page.goto(url));
  assert.equal(await page.innerText("body"), "t3 of ann: paired");

  await page.goto(at("/_workstation/"));
  await page.getByRole("link", { name: "Terminal" }).click();
  await typeInTerminal(page, "id");
  await terminalShows(page, "uid=1000(ann)");
  await typeInTerminal(page, "seq 7000 7200");
  await terminalShows(page, "7199");
  await page.mouse.move(300, 300);
  await page.mouse.wheel(0, -600);
  await page.waitForFunction(() => window.term.buffer.active.viewportY < window.term.buffer.active.baseY, null, { polling: 100 });

  await page.goto(at("/_workstation/"));
  await pasteKey(page, key);
  assert(!(await page.content()).includes(key));

  await page.getByRole("link", { name: "jupyter" }).click();
  await page.locator('.jp-LauncherCard[data-category="Notebook"]').first().click();
  await page.getByText("| Idle").waitFor();
  await page.locator(".jp-Notebook .cm-content").fill("import getpass; f'{getpass.getuser()} has {6 * 7}'");
  await page.keyboard.press("Shift+Enter");
  await page.locator(".jp-OutputArea-output", { hasText: "ann has 42" }).waitFor();
};

// The first is in the group but not in the roster, and the second is in neither.
const refusals = { msmith: "No workstation for you here", rtyler: "403" };

(async () => {
  await withPage(visit);
  for (const [other, refusal] of Object.entries(login ? refusals : {})) {
    await withPage(async (page) => {
      await signIn(page, url, other);
      await page.getByText(refusal).first().waitFor();
      assert.equal((await page.goto(at("/_workstation/terminal/"))).status(), 403);
    });
  }
})();
