// Real Chromium, and what a person does in it.
const { chromium } = require("/opt/browser/node_modules/playwright-core");

exports.withPage = async (steps, options = {}) => {
  const browser = await chromium.launch({ executablePath: "/usr/bin/chromium", args: ["--no-sandbox", "--disable-gpu"] });
  try {
    const context = await browser.newContext({ ignoreHTTPSErrors: true, ...options });
    context.setDefaultTimeout(150_000);
    const page = await context.newPage();
    await steps(page).catch(async (error) => {
      console.error(page.url(), await page.innerText("body"));
      throw error;
    });
  } finally {
    await browser.close();
  }
};

// At LemonLDAP::NG's form, whose demo users have their names as passwords.
exports.signIn = async (page, url, login) => {
  await page.goto(url);
  await page.fill("[name=user]", login);
  await page.fill("[name=password]", login);
  await page.keyboard.press("Enter");
  await page.waitForURL(url);
};

// ttyd draws on a canvas, so the text comes from its terminal object.
const terminalShows = (exports.terminalShows = (page, text) =>
  page.waitForFunction((text) => {
    const screen = window.term?.buffer.active;
    return screen && Array.from({ length: screen.length }, (_, row) => screen.getLine(row).translateToString()).join().includes(text);
  }, text, { polling: 100 }));

exports.typeInTerminal = async (page, line) => {
  await terminalShows(page, "$");
  await page.keyboard.type(`${line}\n`);
};

exports.pasteKey = async (page, key) => {
  await page.click("#claude summary");
  await page.getByLabel("Key or token for Claude Code").fill(key);
  await page.keyboard.press("Enter");
  await page.getByRole("status").waitFor();
};
