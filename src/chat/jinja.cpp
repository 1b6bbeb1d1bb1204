#include "chat/jinja.h"

#include <jinja/parser.h>
#include <json.h>

namespace vqround {

JinjaTemplate::JinjaTemplate(const std::string& source)
    : program_(std::make_shared<const jinja::program>(jinja::parse_from_tokens(jinja::lexer().tokenize(source)))) {}

std::string JinjaTemplate::render(const std::string& variables, std::time_t now) const {
  jinja::context context;
  context.current_time = now;
  jinja::global_from_json(context, common_json::parse(variables), /*mark_input=*/false);
  return jinja::runtime::gather_string_parts(jinja::runtime(context).execute(*program_))->as_string().str();
}

}  // namespace vqround
