#pragma once

#include "device/stand_in.h"
#include "pipeline/quantize.h"
#include "support/files.h"
#include "support/tensors.h"

namespace vqround {

using Changes = std::map<std::string, std::string>;

enum class Measuring { none, of_the_output, after_each_stage };

/// A run of a tiny random model, which reads and scores a few letters.
struct Case {
  std::string family = "llama";
  std::string preset = "default";
  Changes changes = {};      ///< To the recipe.
  bool spills = false;       ///< It has no memory to spare.
  std::string shape = "{}";  ///< Changes to tiny_checkpoint()'s config.
  ScalarType stored = at::kFloat;
  bool on_twins = false;
  Measuring scores = Measuring::after_each_stage;
};

void PrintTo(const Case& c, std::ostream* out);  // NOLINT(readability-identifier-naming)

struct DeviceRun {
  Job job;
  Context context;

  QuantizeResult finish() const { return run_recipe(job, context); }
  /// The bytes of the weights that it has written.
  std::string output() const;
};

class OnDevice : public testing::Test {
 protected:
  OnDevice();
  ~OnDevice() override;

  /// Each run has a work directory of its own, unless it is given one.
  DeviceRun start(const Case& c, Device where, const std::filesystem::path& work_dir = {});

  /// From now on, only the first half of the threads of `Kernel` run.
  void break_kernel(const std::type_info& kernel);

  Device device;

 private:
  ScratchFolder scratch_;
  int runs_ = 0;
};

/// For tests that count or inject what only the stand-in can.
class OnStandIn : public OnDevice {
 protected:
  void SetUp() override {
    if (device.is_cuda()) GTEST_SKIP() << "this needs the stand-in";
  }
};

/// What `work` writes to standard error.
std::string said_during(const std::function<void()>& work);

}  // namespace vqround
