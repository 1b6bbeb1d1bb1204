#include <gmock/gmock.h>

#include <nlohmann/json.hpp>

#include "base/random.h"
#include "chat/chat_template.h"
#include "chat/confined.h"
#include "chat/conversation.h"
#include "support/files.h"
#include "tokenizer/bpe_codec.h"
#include "tokenizer/byte_spelling.h"
#include "tokenizer/regex.h"

namespace vqround {
namespace {

using testing::HasSubstr;

constexpr int32_t end_of_turn = 256;
const std::string marked_turns =
    "{% for m in messages %}<{{ m.role }}>{{ m.content }}<end>{% endfor %}"
    "{% if add_generation_prompt %}<assistant>{% endif %}";

/// A token for each byte, and then <end>.
Tokenizer chat_tokenizer(const std::string& source) {
  BpePipeline pipeline;
  for (int byte = 0; byte < 256; ++byte)
    pipeline.model.tokens.push_back(to_byte_alphabet(std::string(1, static_cast<char>(byte))));
  pipeline.pre_tokenizer.spelling = ByteLevel{};
  pipeline.added_tokens = {{"<end>"}};
  TokenizerParts parts = build_tokenizer(std::move(pipeline));
  parts.vocabulary.chat_templates["default"] = source;
  return Tokenizer(std::move(parts));
}

std::string rendered(const std::string& source) {
  return ChatTemplate(chat_tokenizer(source), fixed_date).render({{"messages", Json::array()}});
}

TEST(ChatTemplate, EndsOneThatIsPastALimit) {
  const std::string doubling =
      "{% set n = namespace(s='ab') %}{% for i in range(COUNT) %}{% set n.s = n.s + n.s %}{% endfor %}{{ n.s }}";
  EXPECT_EQ(rendered(Regex("COUNT").replace(doubling, "2")), "abababab");
  EXPECT_THAT(refusal([&] { rendered(Regex("COUNT").replace(doubling, "20")); }), HasSubstr("makes more text"));
  EXPECT_THAT(refusal([] { rendered("{{ range(9999999999) | length }}"); }), HasSubstr("its limit"));
  const std::string loops =
      "{% set r = range(999) %}{% for a in r %}{% for b in r %}{% for c in r if c < 0 %}{% endfor %}{% endfor %}{% "
      "endfor %}";
  EXPECT_THAT(refusal([&] { rendered(loops); }), HasSubstr("CPU time"));
  EXPECT_THAT(refusal([] { rendered("{% macro f() %}{{ f() }}{% endmacro %}{{ f() }}"); }), HasSubstr("chat template"));
}

TEST(ChatTemplate, PassesOnItsOwnComplaintAndGoesOn) {
  const ChatTemplate picky(chat_tokenizer("{% if bad %}{{ raise_exception('Roles must alternate') }}{% endif %}fine"));
  EXPECT_THAT(refusal([&] { picky.render({{"bad", true}}); }), HasSubstr("Roles must alternate"));
  EXPECT_EQ(picky.render({{"bad", false}}), "fine");
  EXPECT_THAT(refusal([] { rendered("{% for %}"); }), HasSubstr("fails with"));
}

TEST(ChatTemplate, HasOneDateForCalibration) { EXPECT_EQ(rendered("{{ strftime_now('%b %Y') }}"), "Jul 2025"); }

TEST(ConfinedFunction, SurvivesACrash) {
  ConfinedFunction fragile([](const std::string& request) {
    if (request == "crash") std::abort();
    return request + "!";
  });
  EXPECT_EQ(fragile(std::string(3'000'000, 'a')).text.size(), 3'000'001);
  EXPECT_EQ(fragile("crash").outcome, ConfinedFunction::Outcome::crashed);
  EXPECT_EQ(fragile("a").outcome, ConfinedFunction::Outcome::crashed);
}

TEST(Conversation, AlwaysFollowsTheTemplateWhateverIsDrawn) {
  const Tokenizer tokenizer = chat_tokenizer(marked_turns);
  const ConversationFrame frame = conversation_frame(tokenizer).value();
  Random random(1);
  for (const int64_t odds_of_ending : {3, 40, 100'000}) {
    Conversation conversation(frame);
    Tokens tokens = frame.opening;
    while (tokens.size() < 2000)
      tokens.push_back(conversation.next(random.below(odds_of_ending) == 0 ? end_of_turn : 'a'));
    std::string text;
    for (const int32_t id : tokens) text += id == end_of_turn ? "<end>" : std::string(1, static_cast<char>(id));
    text.erase(text.rfind("<end><user>"));
    EXPECT_TRUE(Regex("^(<user>a{0,96}<end><assistant>a{0,512}<end>)+$").is_found_in(text + "<end>")) << text;
  }
}

TEST(Conversation, NeedsATemplateThatMarksTurns) {
  EXPECT_FALSE(conversation_frame(chat_tokenizer("{% for m in messages %}{{ m.content }}{% endfor %}")));
  EXPECT_FALSE(conversation_frame(chat_tokenizer("{{ raise_exception('no') }}")));
}

}  // namespace
}  // namespace vqround
