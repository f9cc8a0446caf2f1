// Sphinx takes a result's context from the page's main part, which in this theme begins with the
// trail of links above the title. Give it the article alone.
document.addEventListener("DOMContentLoaded", () => {
  const toText = Search.htmlToText;
  const article = (html) => html.replace(' role="main"', "").replace("<article ", '<article role="main" ');
  Search.htmlToText = (html, anchor) => toText(article(html), anchor);
});
