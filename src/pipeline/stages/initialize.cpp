#include "base/log.h"
#include "files/digest.h"
#include "model/stored.h"
#include "pipeline/stages/stages.h"
#include "plan/positions.h"
#include "quant/initializer.h"
#include "store/blockwise.h"
#include "store/snapshot.h"
#include "transform/scale_search.h"
#include "tune/clipping.h"
#include "tune/trainer.h"

namespace vqround {
namespace {

/// What the blocks' files build on, beside their folder's name.
std::string basis_of(const ModelGrid& grid, const Tables& tables) {
  std::string text;
  for (const MatrixSpec& matrix : all_matrices(*grid.config)) text += grid.options.of(matrix.id).label();
  for (const auto& [id, table] : tables) {
    Digest digest;
    visit_bytes(as_stored(table.codes), [&](std::span<const std::byte> part) { digest.add_bytes(part); });
    text += grid.options.of(id).label() + digest.hex();
  }
  return text;
}

/// Rounds the blocks after the first `stored`.
void round_blocks(const Decoder& model, const TokenBatch& windows, const ModelGrid& grid, const Tables& tables,
                  const OutputHessians& outputs, int64_t stored, const Settings& settings, const Context& context) {
  const StageCache cache = context.cache(context.folders.initialize);
  const bool clips = settings.clipping.epochs > 0;
  const Decoder rounded_ends = with_tables(model, tables);
  Streams streams(model, windows, clips ? Streams::Follow::both : Initializer::streams_for(settings.init),
                  context.allocator(Phase::initialize), context.processes, &rounded_ends);
  streams.set_precision(calibration_product_type(settings.tune.precision, context.device()));
  Initializer initializer(streams, grid.options, settings.init, grid.scale_types);
  const Clipping clipping = {grid.options, settings.clipping, settings.tune, grid.scale_types,
                             static_cast<uint64_t>(settings.seed)};

  const RoundedModel earlier = stored_blocks(grid, tables, cache);
  const auto replay = [&](int64_t index) { return with_rounding(model.blocks[index], earlier.block(index)); };
  const auto rescale = [&](int64_t index) -> ScaledBlock {
    const Block& block = model.blocks[index];
    if (clips || !settings.init.column_scales) return {block, {}, outputs};
    return search_column_scales(block.to(context.device()), grid.options, outputs, grid.scale_types.at(0),
                                context.processes);
  };
  const auto solve = [&](const ScaledBlock& scaled) {
    RoundedBlock rounded = initializer.round_block(scaled.block, scaled.outputs);
    rounded.floats = scaled.floats;
    return rounded;
  };
  const auto work = [&](int64_t index) {
    const RoundedBlock rounded = clips ? clipping.round_block(model.blocks[index], streams) : solve(rescale(index));
    const bool is_soft = context.keeps_soft || settings.tune.rounding != Learned::none;
    cache.save_in_background(block_file(index), block_tensors(rounded, *model.config, is_soft));
  };
  // Scales change the last bits of a block's output, so a resumed run must apply them too.
  const auto float_block = [&](int64_t index) { return rescale(index).block; };
  run_blockwise(model, streams, cache,
                {"initialize", stored, replay, work, settings.tune.checkpoint_seconds, float_block});
  if (initializer.raised_dampings() > 0)
    warn("{} Hessians needed more than init.damping", initializer.raised_dampings());
  int64_t experts = 0;
  for (const BlockSpec& block : std::span(model.config->blocks).subspan(stored))
    experts += block.experts() != nullptr ? std::ssize(block.experts()->routed) : 0;
  if (experts > 0 && settings.init.compensate) {
    note("{} of {} experts{} saw fewer tokens than they have inputs, so they rely on their block's average statistics",
         initializer.rare_experts(), experts, stored > 0 ? " since the run resumed" : "");
  }
}

}  // namespace

RoundedModel stored_blocks(const ModelGrid& grid, const Tables& tables, const StageCache& cache) {
  return {grid,
          [grid, cache](int64_t index) {
            return read_block(cache.load(block_file(index)), *grid.config, index, grid.options);
          },
          tables};
}

RoundedModel initialize(const FloatModel& model, const TokenBatch& windows, const ModelGrid& grid, const Tables& tables,
                        const OutputHessians& outputs, const Settings& settings, const Context& context) {
  const int64_t blocks = grid.config->block_count();
  const StageCache cache = context.cache(context.folders.initialize);
  context.run_stage("initialize", cache, [&] {
    cache.build_on(basis_of(grid, tables));
    const int64_t stored =
        count_stored("initialize", blocks, [&](int64_t block) { return cache.has(block_file(block)); });
    TokenBatch own = windows_in(windows, split_windows(settings).init);
    if (joins_windows(settings, *grid.config, own.size())) own = joined_windows(own.tokens, grid.config->positions);
    if (stored < blocks) round_blocks(model.decoder, own, grid, tables, outputs, stored, settings, context);
    remove_snapshot(cache);
    return stored == blocks;
  });
  return stored_blocks(grid, tables, cache);
}

}  // namespace vqround
