#include "files/json.h"

#include <cmath>
#include <nlohmann/json.hpp>

#include "support/checks.h"

namespace vqround {
namespace {

std::string reprinted(std::string_view text) { return json_line(parse_json(text, "input")); }

std::string json_refusal(std::string_view text) {
  return refusal([&] { parse_json(text, "input"); });
}

std::string awkward_string(Random& random) {
  const std::vector<std::string> pieces = {"\"", "\\", "//", "/*", "*/", ",]", ",}", "null", "NaN", "\n", "é", "a"};
  std::string text;
  for (int64_t left = random.below(5); left > 0; --left) text += pieces[random.below(std::ssize(pieces))];
  return text;
}

Json random_json(Random& random, int depth) {
  const int64_t kind = random.below(depth > 0 ? 7 : 5);
  if (kind == 0) return nullptr;
  if (kind == 1) return random.below(2) == 0;
  if (kind == 2) return static_cast<int64_t>(random.next());
  if (kind == 3) return random.uniform() - 0.5;
  if (kind == 4) return awkward_string(random);
  Json container = kind == 5 ? Json::array() : Json::object();
  for (int64_t left = random.below(5); left > 0; --left) {
    (kind == 5 ? container.emplace_back() : container[awkward_string(random)]) = random_json(random, depth - 1);
  }
  return container;
}

TEST(Json, WhatIsPrintedIsReadBack) {
  Random random(4);
  for (int trial = 0; trial < 500; ++trial) {
    const Json value = random_json(random, 4);
    ASSERT_EQ(reprinted(json_line(value)), json_line(value));
    ASSERT_EQ(reprinted(json_document(value)), json_line(value));
  }
}

TEST(Json, CommentsAndTrailingCommasAreIgnored) {
  EXPECT_EQ(reprinted("// \"head\n{\"b\": [1, /* ] */ 2, /**/ ], \"a\": {}, // null\n} // tail"),
            R"({"b":[1,2],"a":{}})");
}

TEST(Json, TheLastOfEqualKeysCounts) { EXPECT_EQ(reprinted(R"({"a":1,"b":2,"a":3})"), R"({"a":3,"b":2})"); }

TEST(Json, PythonsSpecialNumbersAreNumbers) {
  const Json list = parse_json(R"([null, NaN, "NaN", Infinity, -Infinity, -1, null])", "input");
  EXPECT_TRUE(list[0].is_null() && list[6].is_null());
  EXPECT_TRUE(std::isnan(list[1].get<double>()));
  EXPECT_EQ(list[2].get<std::string>(), "NaN");
  EXPECT_EQ(list[3].get<double>(), HUGE_VAL);
  EXPECT_EQ(list[4].get<double>(), -HUGE_VAL);
}

TEST(Json, BrokenTextIsRefusedWithItsPlace) {
  EXPECT_THAT(json_refusal("{\n/* a\nb */ \"a\": 1\n  \"b\": 2}"), says("input", "line 4, column 5"));
  EXPECT_THAT(json_refusal("[1, x]"), says("at column 5"));
  EXPECT_THAT(json_refusal(" \n"), says("empty"));
  const std::string with_nul("{}\0{}", 5);
  for (const std::string_view text : {"[,]", "{,}", "[1,,]", "{\"a\":,}", "[1] /*", "\"a\\", "{} {}", "1e999", "1/**/2",
                                      "\"\xff\"", "\"a\nb\"", "// nothing"}) {
    EXPECT_THAT(json_refusal(text), says("not valid JSON")) << text;
  }
  EXPECT_THAT(json_refusal(with_nul), says("not valid JSON"));
}

TEST(Json, NestingHasALimit) {
  const std::string deepest = repeated("[", json_depth_limit) + repeated("]", json_depth_limit);
  EXPECT_EQ(reprinted(deepest), deepest);
  EXPECT_THAT(json_refusal("[" + deepest + "]"), says("limit of 100 levels"));
  EXPECT_THAT(json_refusal(repeated("{\"a\":", 100'000)), says("limit of 100 levels"));
}

TEST(Json, FilesWithManyKeysAreReadInBothForms) {
  const ScratchFolder scratch;
  std::string text = "\ufeff{\r\n";
  for (int id = 20'000; id > 0; --id) text += '"' + std::to_string(id) + "\": " + std::to_string(id) + ",\r\n";
  const std::filesystem::path file = scratch.write("vocab.json", text + "}");
  EXPECT_EQ(read_json(file).begin().key(), "20000");
  const nlohmann::json sorted = read_large_json(file);
  EXPECT_EQ(sorted.size(), 20'000U);
  EXPECT_EQ(sorted.at("777").get<int>(), 777);
}

TEST(Json, AnyNameCanBePrinted) {
  EXPECT_EQ(json_line("<a>\"\n\xff"), "\"<a>\\\"\\n\ufffd\"");
  EXPECT_EQ(json_document(Json::array({1})), "[\n  1\n]\n");
}

}  // namespace
}  // namespace vqround
