#include "base/progress.h"
#include "files/pages.h"
#include "model/stored.h"
#include "pipeline/stages/stages.h"
#include "transform/rotation.h"

namespace vqround {

FloatModel transform(const Checkpoint& checkpoint, const Settings& settings, const Context& context) {
  if (!settings.transform.rotate) return {checkpoint, load_decoder(checkpoint)};
  const int64_t blocks = checkpoint.config.block_count();
  const auto file_of = [&](int64_t part) { return part < blocks ? block_file(part) : "outside"; };
  const StageCache cache = context.cache(context.folders.transform);
  context.run_stage("transform", cache, [&] {
    const Rotation rotation(checkpoint, settings.seed, context.device());
    std::vector<int64_t> missing;
    for (int64_t part = 0; part <= blocks; ++part) {
      if (!cache.has(file_of(part))) missing.push_back(part);
    }
    Progress progress("transform", std::ssize(missing));
    for (const int64_t part : missing) {
      Tensors turned;
      if (context.processes.is_main()) turned = part < blocks ? rotation.block(part) : rotation.outside_blocks();
      cache.save_in_background(file_of(part), lazily(turned));
      release_pages();
      progress.advance();
    }
    cache.finish_saving();
    return missing.empty();
  });

  FloatModel model = {checkpoint, {}};
  model.checkpoint.config = rotated_config(checkpoint.config);
  for (int64_t part = 0; part <= blocks; ++part) {
    for (const auto& [name, values] : cache.load(file_of(part))) {
      model.checkpoint.tensors[name] = as_stored(values);
      model.checkpoint.updates.erase(name);
    }
  }
  model.decoder = load_decoder(model.checkpoint);
  release_pages();
  return model;
}

}  // namespace vqround
