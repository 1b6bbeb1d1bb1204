#include "report/html.h"

#include <cmath>

#include "base/strings.h"

namespace vqround {
namespace {

constexpr std::string_view style = R"(
:root { color-scheme: light dark; --ink: #1c2128; --faint: #5b6570; --line: #d9dee3; --paper: #fff; }
@media (prefers-color-scheme: dark) { :root { --ink: #e6e9ec; --faint: #a0a9b3; --line: #39414a; --paper: #15191e; } }
body { font: 15px/1.45 system-ui, sans-serif; color: var(--ink); background: var(--paper); max-width: 1140px;
  margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 2.2rem 0 0; }
p { color: var(--faint); margin: .2rem 0 .8rem; overflow-wrap: anywhere; }
.table { overflow-x: auto; margin-bottom: 1rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .7rem; border-bottom: 1px solid var(--line); text-align: right; }
.label { text-align: left; }
figure { display: inline-block; vertical-align: top; width: 550px; max-width: 100%; margin: 0 1rem 1rem 0; }
figcaption { font-weight: 600; overflow-wrap: anywhere; }
svg text { font-size: 12px; fill: var(--faint); }
svg line { stroke: var(--line); }
.legend span { display: inline-block; margin-right: 1rem; font-size: 13px; overflow-wrap: anywhere; }
.legend i { display: inline-block; width: .8em; height: .8em; margin-right: .35em; border-radius: 2px; }
)";

}  // namespace

std::string escaped(std::string_view text) {
  std::string safe;
  for (const char c : text) {
    const bool is_special = std::string_view("<>&\"'").find(c) != std::string_view::npos;
    safe += is_special ? strfmt("&#{};", static_cast<int>(c)) : std::string(1, c);
  }
  return safe;
}

std::string short_number(double value) {
  if (!std::isfinite(value)) return "–";
  const double size = std::abs(value);
  if (size >= 1e9 || (size < 1e-3 && size > 0)) return strfmt("{:.3g}", value);
  if (size >= 1e6) return strfmt("{:.3g}M", value / 1e6);
  return size >= 1000 ? strfmt("{:.0f}", value) : strfmt("{:.4g}", value);
}

std::string html_table(const std::vector<std::vector<std::string>>& rows, size_t labels) {
  std::string html = R"(<div class="table"><table>)";
  for (const auto& row : rows) {
    html += "<tr>";
    for (size_t i = 0; i < row.size(); ++i) {
      html += strfmt("<{0}{1}>{2}</{0}>", &row == &rows.front() ? "th" : "td", i < labels ? R"( class="label")" : "",
                     escaped(row[i]));
    }
    html += "</tr>\n";
  }
  return html + "</table></div>\n";
}

std::string html_section(std::string_view title, std::string_view about, const std::string& body) {
  if (body.empty()) return "";
  return strfmt("<section><h2>{}</h2><p>{}</p>\n{}</section>\n", escaped(title), escaped(about), body);
}

std::string html_page(std::string_view title, const std::string& body) {
  return strfmt(R"(<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="generator" content="vqround"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{0}</title><style>{1}</style></head>
<body><h1>{0}</h1>
{2}</body></html>
)",
                escaped(title), style, body);
}

}  // namespace vqround
