#include "base/progress.h"
#include "base/random.h"
#include "base/strings.h"
#include "files/pages.h"
#include "kernels/transfer.h"
#include "pipeline/stages/stages.h"

namespace vqround {
namespace {

/// Every parameterization has one tensor or two.
constexpr int64_t most_parameters = 2;

std::string factor_name(const std::string& layer, int64_t index) { return strfmt("parameter-{}/{}", index, layer); }

/// Each process fits the layers that it owns, and then hands them to the main process.
LazyTensors fit_block(const Run& run, const Parameterization& form, const RoundedBlock& block) {
  const ProcessGroup& processes = run.processes;
  const auto turn_of = [](MatrixId id) {
    return id.block * static_cast<int64_t>(role_count) + static_cast<int64_t>(id.role);
  };
  std::map<MatrixId, Factors> fitted;
  for (const auto& [id, layer] : block.layers) {
    if (!processes.owns(turn_of(id))) continue;
    const uint64_t seed = Random(run.settings().seed, layer_name(run.config(), id)).next();
    fitted[id] = form.fit(latent_of(layer.to(processes.device())), seed);
    release_pages();
  }
  LazyTensors tensors;
  for (const auto& [id, layer] : block.layers) {
    const std::string name = layer_name(run.config(), id);
    const int owner = processes.owner(turn_of(id));
    Factors& factors = fitted[id];
    // Files have no unsigned 16-bit type.
    tensors["indices/" + name] = processes.share(factors.indices, owner).view(at::kShort);
    factors.parameters.resize(most_parameters, at::empty({0}));
    for (int64_t i = 0; i < most_parameters; ++i) {
      const Tensor parameter = processes.share(factors.parameters[i], owner);
      if (parameter.numel() > 0) tensors[factor_name(name, i)] = parameter;
    }
  }
  return tensors;
}

Factors read_factors(const Tensors& stored, const std::string& name, Device device) {
  Factors factors = {upload(stored.at("indices/" + name), device).view(at::kUInt16), {}};
  for (int64_t i = 0; stored.contains(factor_name(name, i)); ++i) {
    factors.parameters.push_back(upload(stored.at(factor_name(name, i)), device));
  }
  return factors;
}

}  // namespace

Clustered cluster(Run& run, const RoundedModel& start) {
  const auto form = make_parameterization(run.settings().tune.rounding, run.settings().codebook);
  const StageCache cache = run.cache(run.job.folders.cluster);
  run.run_stage("cluster", cache, [&] {
    cache.build_on(run.block_checksums(run.job.folders.initialize));
    const int64_t stored = run.count_stored("cluster", [&](int64_t block) { return cache.has(block_file(block)); });
    Progress progress("cluster", run.config().blocks - stored);
    for (int64_t block = stored; block < run.config().blocks; ++block, progress.advance()) {
      cache.save(block_file(block), fit_block(run, *form, start.block(block)));
    }
    return stored == run.config().blocks;
  });

  const auto layers = [&run, start, form, cache](int64_t block, const std::function<void(MatrixId, SoftLayer)>& take) {
    const Device device = run.processes.device();
    const Tensors stored = cache.load(block_file(block));
    for (const auto& [id, layer] : start.block(block).layers) {
      take(id, soft_layer(layer.to(device), form, read_factors(stored, layer_name(run.config(), id), device),
                          run.settings().codebook.keep_remainder));
    }
  };
  return {start, layers};
}

RoundedModel untuned(const Clustered& clustered) {
  return {[clustered](int64_t index) {
    RoundedBlock block = clustered.start.block(index);
    clustered.layers(index, [&](MatrixId id, const SoftLayer& layer) {
      block.layers[id] = current_rounding(layer, true).to(at::kCPU);
    });
    return block;
  }};
}

}  // namespace vqround
