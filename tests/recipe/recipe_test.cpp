#include "vqround/recipe.h"

#include <gmock/gmock.h>

#include "base/strings.h"
#include "files/text_file.h"
#include "recipe/builtin.h"
#include "recipe/keys.h"
#include "support/files.h"

namespace vqround {
namespace {

using testing::HasSubstr;

Recipe loaded(std::string_view text) {
  Recipe recipe;
  recipe.load(ScratchFolder().write("recipe.json", text));
  return recipe;
}

TEST(Recipe, APresetMayBeInAnyLetterCase) { EXPECT_EQ(loaded(R"({"preset": "GPTQ "})").json(), Recipe("gptq").json()); }

TEST(Recipe, EveryPresetIsConsistentAndSurvivesARoundTrip) {
  for (const auto& [name, text] : builtin_presets()) {
    Recipe recipe(name);
    check_settings(recipe.settings());
    recipe.set("seed", "9007199254740991");
    recipe.set("tune.rate", "1e-3");
    EXPECT_EQ(loaded(recipe.json()).json(), recipe.json()) << name;
  }
}

TEST(Recipe, AStoredOneHasOffTheKeysThatItLacks) {
  EXPECT_TRUE(loaded(R"({"preset": "best"})").settings().calibration.spread);
  const Recipe stored = loaded(R"({"version": 1, "preset": "best"})");
  EXPECT_FALSE(stored.settings().calibration.spread);
  EXPECT_TRUE(stored.settings().transform.rotates());
  EXPECT_EQ(stored.settings().tune.regularizer, 0.3);
  EXPECT_EQ(loaded(Recipe("best").json()).settings().tune.regularizer, 0.1);
  const Settings first = loaded(R"({"version": 1, "preset": "default"})").settings();
  EXPECT_TRUE(first.transform.rotate == false && first.calibration.data == "c4" && first.tune.rate == 0.7);
  EXPECT_EQ(first.tune.soft_share, 0.03);
}

TEST(Recipe, KeysMayBeNestedDottedOrWithinARecord) {
  for (const char* text :
       {R"({"grid": {"bits": 3, "group_size": -1}})", R"({"grid.bits": "3"})",
        "\xEF\xBB\xBF{\r\n // mine\r\n \"grid.bits\": 3.0,\r\n}", R"({"out": "x", "recipe": {"grid.bits": 3}})"}) {
    EXPECT_EQ(loaded(text).settings().grid.bits, 3) << text;
    EXPECT_EQ(loaded(text).settings().grid.group_size, 0) << text;
  }
}

TEST(Recipe, LayerWidthsMayBeAnObjectOrAList) {
  for (const char* text : {R"({"grid": {"bits": 3.25, "layer_bits": {"down_proj": 4, "layers.0": 8}}})",
                           R"({"grid.bits": "3.25", "grid.layer_bits": {"down_proj": 4, "layers.0": "8"}})",
                           R"({"grid.bits": 3.25, "grid.layer_bits": "down_proj = 4, layers.0=8"})"}) {
    const Recipe recipe = loaded(text);
    EXPECT_THAT(recipe.json(), HasSubstr(R"("bits":3.25,"layer_bits":"down_proj=4,layers.0=8")")) << text;
    EXPECT_EQ(loaded(recipe.json()).json(), recipe.json());
  }
}

TEST(Recipe, MistakesAreNamedAndChangeNothing) {
  const std::vector<std::array<const char*, 3>> cases = {{"tune.stpes", "1", "did you mean tune.steps"},
                                                         {"bits", "3", "did you mean grid.bits"},
                                                         {"grid.bits", "7", "2, 3, 4 or 8"},
                                                         {"grid.bits", "three", "2, 3, 4 or 8"},
                                                         {"grid.layer_bits", "up_proj=7", "down_proj=4"},
                                                         {"grid.layer_bits", "up_proj", "down_proj=4"},
                                                         {"codebook.size", "65537", "1 to 65536"},
                                                         {"tune.rate", "nan", "0 to 1000"},
                                                         {"tune.rate", "0,5", "'0,5'"},
                                                         {"tune.steps", "", "whole number"},
                                                         {"init.order", "maybe", "true or false"},
                                                         {"init.inputs", "both", "float or quantized"}};
  Recipe recipe;
  for (const auto& mistake : cases)
    EXPECT_THAT(refusal([&] { recipe.set(mistake[0], mistake[1]); }), HasSubstr(mistake[2]));
  EXPECT_EQ(recipe.json(), Recipe().json());
  EXPECT_THAT(refusal([] { loaded(R"({"version": 2})"); }), HasSubstr("version '2'"));
  EXPECT_THAT(refusal([] { loaded("[]"); }), HasSubstr("not a recipe"));
  EXPECT_THAT(refusal([] { Recipe("quick").json(); }), HasSubstr("best, default, fast, gptq"));
}

TEST(Recipe, TheReferencePageHasEachKeysRow) {
  const std::string page = read_text(source_folder() / "docs" / "reference.md", 1 << 20);
  for (const Key& key : recipe_keys()) {
    const std::string row = strfmt("| `{}` | {} | {} | {} | {} |", key.name, value_text(key, Recipe().settings()),
                                   value_text(key, Recipe("paper").settings()), key.allowed, key.help);
    EXPECT_NE(page.find(row), std::string::npos) << "missing: " << row;
  }
}

}  // namespace
}  // namespace vqround
