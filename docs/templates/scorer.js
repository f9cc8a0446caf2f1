// The order of search results. The weights are Sphinx's own, but a section comes before a
// whole page that ties with it, and the source comes last.
var Scorer = {
  score: ([page, , anchor, , score]) => score + (anchor ? 1 : 0) - (/^(api|book)\//.test(page) ? 100 : 0),
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
};
