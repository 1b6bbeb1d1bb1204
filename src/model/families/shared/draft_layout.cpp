#include "model/families/shared/draft_layout.h"

#include "base/strings.h"

namespace vqround {

ModelConfig describe_draft_head(const ModelConfig& model, const NormSpec& norm, const DraftNames& names,
                                const std::function<void(BlockBuilder&)>& fill_block, int64_t streams) {
  const int64_t hidden = model.hidden;
  ModelConfig draft = start_model("mtp.", model.vocabulary, hidden, hidden);
  draft.set_streams(streams);
  draft.naming.other_prefixes = {{"mtp.", "model.mtp."}};
  draft.positions = model.positions;
  draft.ropes = model.ropes;
  draft.tied = true;  // It has no head of its own.
  BlockBuilder block(draft, norm, model.block_count());
  fill_block(block);
  draft.embedding = outer_matrix(0, names.joining, block.gguf_name("nextn.eh_proj"), hidden, 2 * hidden);
  std::vector<NormSpec>& norms = block.spec().norms;
  norms.push_back(named_norm(norm, names.embedding_norm, block.gguf_name("nextn.enorm"), hidden));
  norms.push_back(named_norm(norm, names.hidden_norm, block.gguf_name("nextn.hnorm"), streams * hidden));
  norms.back().groups = streams;
  if (!names.final_norm.empty())
    draft.final_norm = named_norm(norm, names.final_norm, block.gguf_name("nextn.shared_head_norm"), hidden);
  return draft;
}

std::shared_ptr<const ModelConfig> draft_head_as_block(const ModelConfig& model, const NormSpec& norm,
                                                       const std::function<void(BlockBuilder&)>& fill_block) {
  const std::string own = "mtp.layers.0.";
  ModelConfig draft = describe_draft_head(
      model, norm, {own + "eh_proj", own + "enorm", own + "hnorm", own + "shared_head.norm"}, fill_block);
  draft.naming.other_prefixes.clear();
  for (const std::string& stored : model.naming.spellings(strfmt("{}{}.", model.naming.blocks, model.block_count())))
    draft.naming.other_prefixes.emplace_back(own, stored);
  // These are copies of the model's own, which llama.cpp takes in their place.
  draft.naming.stale_buffers = {".embed_tokens.weight", ".shared_head.head.weight"};
  return std::make_shared<const ModelConfig>(std::move(draft));
}

}  // namespace vqround
