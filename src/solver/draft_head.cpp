#include "solver/draft_head.h"

#include "device/transfer.h"
#include "kernels/products.h"
#include "solver/blocks.h"
#include "solver/embeddings.h"

namespace vqround {
namespace {

/// The input [..., streams, 2D] of the joining matrix at `places` [...], which count the tokens of all windows.
Tensor joined_inputs(const Block& block, const DraftInputs& inputs, const Tensor& places) {
  const Tensor next = inputs.embedding->lookup(inputs.tokens.take(places + 1));
  const Tensor hidden = inputs.hidden.flatten(0, 1).index_select(0, places.flatten()).unflatten(0, places.sizes());
  // The norm has gains for each stream, or one set for all.
  const Norm& norm = block.norms.back();
  const Tensor streams =
      norm(hidden.unflatten(-1, {-1, norm.spec.size})).flatten(-2).unflatten(-1, {-1, next.size(-1)});
  return at::cat({block.norms.end()[-2](next).unsqueeze(-2).expand_as(streams), streams}, -1);
}

/// Poses as an embedding whose rows are the block's inputs at each place, so that the solver can take the draft head as
/// it takes any model.
class DraftBlockInputs final : public Linear {
 public:
  DraftBlockInputs(Block block, DraftInputs inputs, const std::shared_ptr<const Linear>& joining, Device device)
      : Linear(inputs.tokens.numel(), block.config->streams_width()),
        block_(std::move(block)),
        inputs_(std::move(inputs)),
        joining_(joining->to(device)),
        device_(device) {}

  Tensor lookup(const Tensor& places) const override {
    return joining_->forward(upload(joined_inputs(block_, inputs_, places), device_), at::kFloat).flatten(-2).cpu();
  }
  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    return lookup(at::arange(first, first + count, at::kLong)).to(type);
  }
  std::shared_ptr<const Linear> to(Device /*device*/) const override { return shared_from_this(); }

 private:
  Block block_;
  DraftInputs inputs_;
  std::shared_ptr<const Linear> joining_;
  Device device_;
};

}  // namespace

std::pair<Quantized, RoundedBlock> round_draft_head(const Decoder& draft, const DraftInputs& inputs,
                                                    const GridOptions& grid, const InitOptions& options,
                                                    SpillAllocator allocator, const ProcessGroup& processes,
                                                    ScalarType precision) {
  const NoGradients no_gradients;
  const Block& block = draft.blocks.front();
  const Device device = processes.device();
  TokenBatch places;
  Tensor hessian;
  if (options.compensate) {
    // The last token of a window has no next one.
    places.tokens = at::arange(inputs.tokens.numel(), at::kLong).view_as(inputs.tokens).slice(1, 0, -1).contiguous();
    hessian = at::zeros({draft.embedding->inputs(), draft.embedding->inputs()}, device);
    for (const Tensor& window : places.tokens.unbind())
      add_upper_gram(hessian, upload(joined_inputs(block, inputs, window).flatten(0, 1), device), precision);
  }
  const GridOptions own = grid.of(embedding_id);
  const Quantized joining = EmbeddingSolver(std::exchange(hessian, {}), options, device, own.traits().is_lattice())
                                .round(*draft.embedding, own, processes);

  Decoder exact = draft, rounded = draft;
  if (options.compensate) {
    exact.embedding = std::make_shared<DraftBlockInputs>(block, inputs, draft.embedding, device);
    rounded.embedding = std::make_shared<DraftBlockInputs>(block, inputs, quantized_linear(joining), device);
  }
  HiddenStates states(exact, places, Initializer::states_for(options), std::move(allocator), processes, &rounded);
  states.set_precision(precision);
  return {joining, Initializer(states, grid, options, {}).round_block(block)};
}

}  // namespace vqround
