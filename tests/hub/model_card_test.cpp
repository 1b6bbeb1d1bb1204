#include "hub/model_card.h"

#include "hub/cache.h"
#include "support/checks.h"

namespace vqround {
namespace {

TEST(ModelCard, ScalarsAndListsAreReadAndAllElseIsLeftOut) {
  const CardFields fields = parse_model_card(R"(---
license: other  # see below
license_name: "llama #3"
license_link: https://example.org/a#b
tags: [one, 'two']
base_model:
- owner/first
  # a comment
- owner/second
language:
  - en
model-index:
- name: nested
  license: inner
  results:
  - deeper
prompt: |
  license: text
  - item
---
license: body
)");
  const CardFields expected = {{"license", {"other"}},
                               {"license_name", {"llama #3"}},
                               {"license_link", {"https://example.org/a#b"}},
                               {"tags", {"one", "two"}},
                               {"base_model", {"owner/first", "owner/second"}},
                               {"language", {"en"}},
                               {"model-index", {}},
                               {"prompt", {}}};
  EXPECT_EQ(fields, expected);
}

TEST(ModelCard, TextWithoutWholeFrontMatterHasNoFields) {
  for (const char* text : {"", "license: mit\n---\n", "---\nlicense: mit\n"})
    EXPECT_EQ(parse_model_card(text), CardFields());
}

TEST(ModelCard, ASnapshotFolderTellsItsModel) {
  EXPECT_EQ(hub_id_of("/cache/models--owner--a-b/snapshots/12ab"), "owner/a-b");
  EXPECT_EQ(hub_id_of("/cache/models--gpt2/snapshots/12ab/"), "gpt2");
  EXPECT_EQ(hub_id_of("/cache/datasets--owner--a/snapshots/12ab"), std::nullopt);
  EXPECT_EQ(hub_id_of("/cache/models--owner--a/other/12ab"), std::nullopt);
}

}  // namespace
}  // namespace vqround
