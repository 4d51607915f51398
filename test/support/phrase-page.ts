/** Does what a person does with a new recovery phrase on a page, and gives its words. */
export async function confirmPhrase(page, mistype = (word) => word) {
  await page.waitForSelector(".phrase");
  const words = await page.locator(".phrase li").allInnerTexts();
  await page.getByText("I have written them down").click();
  for (const label of await page.locator(".phrase-view label").all()) {
    const [number] = /\d+/.exec(await label.innerText());
    await label.locator("input").fill(mistype(words[number - 1]));
  }
  await page.getByText("Use this phrase").click();
  return words;
}
