// What happens before a run: the choice of the device, and the self-check.

#include "device/on_device.h"
#include "device/transfer.h"
#include "kernels/cuda/kernels.h"
#include "kernels/cuda/threads.h"
#include "kernels/dispatch.h"
#include "kernels/self_check.h"
#include "plan/start_device.h"
#include "vqround/error.h"

namespace vqround {
namespace {

using testing::HasSubstr;

TEST_F(OnDevice, SoundKernelsAndLibrariesPassTheSelfCheck) {
  for (const Device where : {device, Device(at::kCPU)}) {
    EXPECT_EQ(faults_of(check_kernels(where)), "");
    EXPECT_EQ(faults_of(check_libraries(where)), "");
  }
  EXPECT_EQ(said_during([&] { start_device(device); }), "");
  EXPECT_EQ(kernels_on(device), Kernels::cuda);
}

TEST_F(OnStandIn, EachKernelIsCaughtWhenItIsWrong) {
  const std::vector<std::pair<const std::type_info*, std::string>> kernels = {
      {&typeid(cuda::Decode<float>), "decode_rows"},
      {&typeid(cuda::Decode<c10::BFloat16>), "decode_rows"},
      {&typeid(cuda::Decode<c10::Half>), "decode_rows"},
      {&typeid(cuda::RoundToCodes), "hard_codes"},
      {&typeid(cuda::SumGradient), "add_offset_gradient"},
      {&typeid(cuda::AddGradient), "add_offset_gradient"},
      {&typeid(cuda::CountLevels), "count_by_decidedness"},
      {&typeid(cuda::Harden), "harden_from_level"},
      {&typeid(cuda::TryGrids), "grid_errors"},
      {&typeid(cuda::RoundColumns), "round_columns"},
      {&typeid(cuda::ImproveFactors), "improve_factors"}};
  for (const auto& [kernel, name] : kernels) {
    break_kernel(*kernel);
    // The check of the search runs the solver too.
    const std::string faults = faults_of(check_kernels(device));
    EXPECT_THAT(faults, testing::AllOf(testing::StartsWith(name + ": off by"),
                                       testing::Not(testing::ContainsRegex(name == "round_columns" ? ";.*;" : ";"))));
  }
}

TEST_F(OnStandIn, ARunWithAWrongKernelFinishesOnTheTwins) {
  const DeviceRun on_twins = start({.on_twins = true}, device);
  on_twins.finish();

  const DeviceRun run = start({}, device);
  break_kernel(typeid(cuda::CountLevels));
  EXPECT_THAT(said_during([&] { start_device(device); }),
              testing::AllOf(HasSubstr("warning: the CUDA kernels failed"), HasSubstr("count_by_decidedness")));
  EXPECT_EQ(kernels_on(at::kCPU), Kernels::cpu);
  cuda::on_host_launch = [](const std::type_info& kernel, int64_t) -> int64_t {
    throw std::logic_error(kernel.name());
  };
  run.finish();
  EXPECT_EQ(run.output(), on_twins.output());
}

TEST_F(OnStandIn, ADeviceThatFailsOnTheTwinsTooEndsTheRun) {
  const AllocationWatch broken([](int64_t) { return false; });
  EXPECT_THAT([&] { said_during([&] { start_device(device); }); },
              testing::ThrowsMessage<Error>(HasSubstr("even without hand kernels")));
}

TEST_F(OnDevice, ALargeTensorArrivesWhole) {
  const Tensor numbers = at::arange(3 * 2'800'001, at::kLong).view({3, -1});
  EXPECT_TRUE(upload(numbers, device).cpu().equal(numbers));
}

}  // namespace
}  // namespace vqround
