# Does one step with Sidekiq's API, and prints the statistics after it as JSON.

require "json"
require "sidekiq/api"
require_relative "sidekiq_jobs"

case ARGV.fetch(0)
when "enqueue"
  10.times { |n| Square.perform_async(n) }
  Square.perform_bulk((10...50).map { |n| [n] })
  Flaky.perform_async
  Broken.perform_async
  due = Time.now.to_f + 3
  Later.perform_at(due, due)
  Later.perform_in(3600, Time.now.to_f + 3600)
when "retry"
  # The dashboard's "Retry Now". Left alone, the job would wait for 15 seconds or more.
  Sidekiq::RetrySet.new.retry_all
when "look"
else
  abort "unknown step"
end

stats = Sidekiq::Stats.new
puts JSON.generate(
  processed: stats.processed,
  failed: stats.failed,
  queues: stats.queues,
  scheduled: stats.scheduled_size,
  retries: Sidekiq::RetrySet.new.map { |job| job["error_message"] },
  dead: Sidekiq::DeadSet.new.map { |job| job["error_message"] },
  processes: Sidekiq::ProcessSet.new.map { |process| process["queues"] }
)
