#include "device/stand_in.h"

#include <ATen/EmptyTensor.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/alloc_cpu.h>
#include <c10/util/ScopeExit.h>
#include <torch/library.h>

#include <atomic>
#include <cstring>
#include <fstream>
#include <mutex>
#include <set>
#include <span>

#include "base/strings.h"
#include "device/discovery.h"
#include "device/tf32.h"

namespace vqround {
namespace {

constexpr auto stand_in_type = c10::DeviceType::PrivateUse1;
const Device stand_in(stand_in_type, 0);
std::atomic<int64_t> waits = 0, operators = 0;
thread_local bool is_falling_back = false;
std::atomic<int64_t> live = 0;
std::function<bool(int64_t)> allocation_watch;
Tf32Emulation* tf32_emulation = nullptr;

struct Allocation {
  explicit Allocation(size_t bytes) : data(c10::alloc_cpu(bytes)), bytes(static_cast<int64_t>(bytes)) {
    live += this->bytes;
    if (bytes > 0) std::memset(data, 0xff, bytes);  // A NaN in every float type.
  }
  ~Allocation() {
    live -= bytes;
    c10::free_cpu(data);
  }

  void* data;
  int64_t bytes;
};

struct StandInMemory final : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    TORCH_CHECK_WITH(OutOfMemoryError, !allocation_watch || allocation_watch(live + static_cast<int64_t>(bytes)),
                     "the stand-in has no room for ", bytes, " bytes");
    auto* allocation = new Allocation(bytes);
    return {allocation->data, allocation, [](void* own) { delete static_cast<Allocation*>(own); }, stand_in};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }
};

/// Everything happens at once, so streams and events have nothing to do.
struct StandInStreams final : c10::impl::NoOpDeviceGuardImpl<stand_in_type> {
  Device exchangeDevice(Device /*device*/) const override { return stand_in; }
  Device getDevice() const override { return stand_in; }
  c10::Stream getStream(Device /*device*/) const noexcept override {
    return c10::Stream(c10::Stream::DEFAULT, stand_in);
  }
  c10::Stream getDefaultStream(Device device) const override { return getStream(device); }
  c10::Stream getStreamFromGlobalPool(Device device, bool /*is_urgent*/) const override { return getStream(device); }
  c10::Stream exchangeStream(c10::Stream stream) const noexcept override { return stream; }
  void record(void** /*event*/, const c10::Stream& /*stream*/, c10::DeviceIndex /*index*/,
              c10::EventFlag /*flag*/) const override {}
  void block(void* /*event*/, const c10::Stream& /*stream*/) const override {}
  void synchronizeEvent(void* /*event*/) const override {}
};

struct StandInHooks final : at::PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex /*index*/) const override { return true; }
  at::Allocator* getPinnedMemoryAllocator() const override { return c10::GetAllocator(at::kCPU); }
};

StandInMemory stand_in_memory;
const c10::DispatchKeySet stand_in_keys(c10::DispatchKey::PrivateUse1);

Tensor stand_in_empty(at::IntArrayRef shape, std::optional<ScalarType> type, std::optional<at::Layout> /*layout*/,
                      std::optional<Device> /*device*/, std::optional<bool> /*pinned*/,
                      std::optional<at::MemoryFormat> format) {
  return at::detail::empty_generic(shape, &stand_in_memory, stand_in_keys, type.value_or(at::kFloat), format);
}

Tensor stand_in_strided(at::IntArrayRef shape, at::IntArrayRef strides, std::optional<ScalarType> type,
                        std::optional<at::Layout> /*layout*/, std::optional<Device> /*device*/,
                        std::optional<bool> /*pinned*/) {
  return at::detail::empty_strided_generic(shape, strides, &stand_in_memory, stand_in_keys, type.value_or(at::kFloat));
}

// NOLINTBEGIN(bugprone-return-const-ref-from-parameter): the signature is that of resize_.
const Tensor& stand_in_resize(const Tensor& tensor, at::IntArrayRef shape, std::optional<at::MemoryFormat> /*format*/) {
  if (tensor.sizes() == shape) return tensor;
  const bool grows = c10::multiply_integers(shape) > tensor.numel();
  if (grows) {
    tensor.unsafeGetTensorImpl()->set_storage_keep_dtype(tensor.new_empty(shape).storage());
    tensor.unsafeGetTensorImpl()->set_storage_offset(0);
  }
  tensor.unsafeGetTensorImpl()->set_sizes_contiguous(shape);
  return tensor;
}
// NOLINTEND(bugprone-return-const-ref-from-parameter)

Tensor stand_in_copy(const Tensor& from, const Tensor& to, bool non_blocking) {
  if (!is_falling_back && (to.is_cpu() || (from.is_cpu() && !non_blocking))) ++waits;
  if (!is_falling_back) ++operators;
  const auto on_host = [](const Tensor& tensor) {
    return at::from_blob(tensor.data_ptr(), tensor.sizes(), tensor.strides(), at::TensorOptions(tensor.scalar_type()));
  };
  on_host(to).copy_(on_host(from));
  return to;
}

Tensor stand_in_copy_resized(const Tensor& from, const Tensor& to) {
  return stand_in_copy(from, to.resize_(from.sizes()), false);
}

/// Appends a line of the operator's full name and its tensors' types to the list, unless that has it.
void list_operator(const c10::OperatorHandle& operation, const std::vector<Tensor>& tensors) {
  static const char* const file = std::getenv("VQROUND_TEST_OPERATORS");
  if (file == nullptr) return;
  std::string line = toString(operation.operator_name());
  for (const Tensor& tensor : tensors) line += strfmt(" {}", c10::getDtypeNames(tensor.scalar_type()).first);
  static std::mutex mutex;
  static std::set<std::string> listed;
  static std::ofstream list(file);
  const std::scoped_lock lock(mutex);
  if (listed.insert(line).second) list << line << '\n' << std::flush;
}

/// `operands` are the two matrices of a product. They are replaced by copies, which are on the host.
void emulate_tf32(std::span<c10::IValue> operands) {
  const Tensor left = operands[0].toTensor();
  if (tf32_emulation == nullptr || left.scalar_type() != at::kFloat) return;
  const auto operations = static_cast<double>(2 * left.numel() * operands[1].toTensor().size(1));
  (uses_tf32() ? tf32_emulation->in_tf32 : tf32_emulation->in_fp32) += operations;
  constexpr int dropped_bits = 13;
  for (c10::IValue& operand : uses_tf32() ? operands : operands.first(0)) {
    const Tensor bits = operand.toTensor().cpu().view(at::kInt);
    operand = (bits + (1 << (dropped_bits - 1))).bitwise_and(-(1 << dropped_bits)).view(at::kFloat);
  }
}

void check_and_run_on_cpu(const c10::OperatorHandle& operation, torch::jit::Stack* stack) {
  const std::string& name = operation.schema().name();
  const std::span arguments = std::span(*stack).last(operation.schema().arguments().size());
  std::vector<Tensor> tensors;
  const auto check = [&](const c10::IValue& value) {
    if (!value.isTensor() || !value.toTensor().defined()) return;
    const Tensor& tensor = value.toTensor();
    TORCH_CHECK(!tensor.is_cpu() || tensor.dim() == 0, name, " was given a tensor on the host");
    if (!tensor.is_cpu()) tensors.push_back(tensor);
  };
  for (const c10::IValue& argument : arguments) {
    check(argument);
    if (argument.isList()) std::ranges::for_each(argument.toListRef(), check);
  }
  list_operator(operation, tensors);
  tensors.clear();
  TORCH_CHECK(name.find("linalg_") == std::string::npos || name == "aten::linalg_vector_norm" || !uses_tf32(), name,
              " ran with TF32 on");
  // Those that torch.use_deterministic_algorithms() lists as errors on a GPU, and that are not for images.
  static const std::set<std::string> unordered = {"aten::histc", "aten::put_", "aten::scatter_reduce",
                                                  "aten::nll_loss_forward"};
  TORCH_CHECK(!unordered.contains(name) && (name != "aten::bincount" || !arguments[1].isTensor()), name,
              " has no deterministic kernel for CUDA");
  static const std::set<std::string> waiting = {
      "aten::_local_scalar_dense", "aten::bincount", "aten::equal",
      "aten::masked_select",       "aten::nonzero",  "aten::repeat_interleave"};
  if (waiting.contains(name)) ++waits;
  if (!is_falling_back) ++operators;
  const bool was_falling_back = std::exchange(is_falling_back, true);
  const auto restore = c10::make_scope_exit([&] { is_falling_back = was_falling_back; });
  if (operation.schema().overload_name() == "dtype" && (name == "aten::mm" || name == "aten::bmm")) {
    // Only CUDA has a kernel that sums halved operands in fp32.
    const auto on_host = [&](size_t i) { return arguments[i].toTensor().cpu().to(at::kFloat); };
    const Tensor product = on_host(0).matmul(on_host(1)).to(stand_in);
    stack->resize(stack->size() - arguments.size());
    stack->emplace_back(product);
    return;
  }
  if (name == "aten::mm" || name == "aten::addmm") emulate_tf32(arguments.subspan(name == "aten::mm" ? 0 : 1, 2));
  at::native::cpu_fallback(operation, stack);
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<&check_and_run_on_cpu>());
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  library.impl("empty.memory_format", stand_in_empty);
  library.impl("empty_strided", stand_in_strided);
  library.impl("resize_", stand_in_resize);
  library.impl("_copy_from", stand_in_copy);
  library.impl("_copy_from_and_resize", stand_in_copy_resized);
  library.impl("as_strided", at::native::as_strided_tensorimpl);
  library.impl("unfold", at::native::unfold);
  library.impl("view", at::native::view);
  library.impl("_reshape_alias", at::native::_reshape_alias);
}

}  // namespace

Device test_device() {
  // Only when it is wanted, because LibTorch then takes the stand-in for its one accelerator.
  static const Device device = [] {
    if (const char* name = std::getenv("VQROUND_TEST_DEVICE")) return select_device(name);
    c10::register_privateuse1_backend("standin");
    c10::SetAllocator(stand_in_type, &stand_in_memory);
    c10::impl::DeviceGuardImplRegistrar(stand_in_type, new StandInStreams());  // NOLINT(bugprone-unused-raii)
    at::RegisterPrivateUse1HooksInterface(new StandInHooks());
    configure_device(stand_in);
    return stand_in;
  }();
  return device;
}

int64_t host_waits() { return waits; }

int64_t operator_count() { return operators; }

int64_t live_bytes() { return live; }

AllocationWatch::AllocationWatch(std::function<bool(int64_t)> see) { allocation_watch = std::move(see); }

AllocationWatch::~AllocationWatch() { allocation_watch = nullptr; }

Tf32Emulation::Tf32Emulation() { tf32_emulation = this; }

Tf32Emulation::~Tf32Emulation() { tf32_emulation = nullptr; }

}  // namespace vqround
