// Success, or the reason for a failure.
#ifndef KERNELS_OPS_STATUS_H_
#define KERNELS_OPS_STATUS_H_

#include <string>
#include <type_traits>

namespace bnnconv {

class [[nodiscard]] Status {
 public:
  Status() = default;

  // Joins strings and numbers into the message.
  template <class... Parts>
  static Status Error(const Parts&... parts) {
    Status status;
    (status.Append(parts), ...);
    return status;
  }

  bool ok() const { return message_.empty(); }
  const std::string& message() const { return message_; }

 private:
  template <class Part>
  void Append(const Part& part) {
    if constexpr (std::is_arithmetic_v<Part>) {
      message_ += std::to_string(part);
    } else {
      message_ += part;
    }
  }

  std::string message_;
};

}  // namespace bnnconv

#define BNNCONV_RETURN_IF_ERROR(expression)            \
  do {                                                 \
    ::bnnconv::Status returned_status = (expression);  \
    if (!returned_status.ok()) return returned_status; \
  } while (false)

#endif  // KERNELS_OPS_STATUS_H_
