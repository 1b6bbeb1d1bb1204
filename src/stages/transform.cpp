#include "stages/transform.h"

#include "base/progress.h"
#include "files/pages.h"
#include "model/load/tensors.h"
#include "transform/rotation.h"

namespace vqround {
namespace {

std::optional<StageEstimate> estimate_transform(const RunOutline& run) {
  if (!run.settings.transform.rotates()) return {};
  const Buffers& b = run.buffers;
  const auto hidden = static_cast<double>(run.config.hidden),
             embedding = static_cast<double>(run.config.embedding.weights());
  const double block_and_turned = 2 * b.float_block + 2 * b.stored_weight * b.matrix_weights;
  const double rows =
      std::min(std::max(b.matrix_weights, embedding), static_cast<double>(rotated_at_once(b.on_gpu)) + hidden);
  const double transposing = b.on_gpu ? 2 * b.stored_weight * b.matrix_weights : 0;
  const double factors = std::pow(std::min(hidden, 512.0), 2);
  return StageEstimate{.memory = {.host = std::max(block_and_turned, 4 * b.embedding),
                                  .device = sizeof(double) * (4.5 * rows + factors) + transposing},
                       .stored = b.block_equivalents * b.float_block + 2 * b.embedding,
                       .operations = {.elementwise = 1500 * (run.sums.weights + 2 * embedding)}};
}

}  // namespace

extern const StageKind transform_stage = {"transform", 2, "transform", estimate_transform, folder_of<TransformStage>};

TransformStage::TransformStage(const Context& context) : Stage(transform_stage, context) {
  read_fact([](const RunInputs& inputs) { return inputs.weights_digest; });
  std::tie(options_, seed_) = read_keys_if(&TransformOptions::rotate, &Settings::transform, &Settings::seed);
}

FloatModel TransformStage::run(const Checkpoint& checkpoint) const {
  if (!options_.rotates()) return {checkpoint, load_decoder(checkpoint)};
  const int64_t blocks = checkpoint.config.block_count();
  const auto file_of = [&](int64_t part) { return part < blocks ? block_file(part) : "outside"; };
  const StageCache files = cache();
  resume(files, [&] {
    const Rotation rotation(checkpoint, seed_, device(), options_.tie_tolerance);
    std::vector<int64_t> missing;
    for (int64_t part = 0; part <= blocks; ++part) {
      if (!files.has(file_of(part))) missing.push_back(part);
    }
    Progress progress("transform", std::ssize(missing));
    for (const int64_t part : missing) {
      Tensors turned;
      if (context().processes.is_main()) turned = part < blocks ? rotation.block(part) : rotation.outside_blocks();
      files.save_in_background(file_of(part), lazily(turned));
      release_pages();
      progress.advance();
    }
    files.finish_saving();
    return missing.empty();
  });

  FloatModel model = {checkpoint, {}};
  model.checkpoint.config = rotated_config(checkpoint.config, options_.tie_tolerance);
  for (int64_t part = 0; part <= blocks; ++part) {
    for (const auto& [name, values] : files.load(file_of(part))) {
      model.checkpoint.tensors[name] = as_stored(values);
      model.checkpoint.updates.erase(name);
    }
  }
  model.decoder = load_decoder(model.checkpoint);
  release_pages();
  return model;
}

}  // namespace vqround
