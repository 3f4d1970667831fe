# Jobs for Sidekiq, which takes the address from REDIS_URL.

require "sidekiq"

module Ledger
  # Returns how often the line is there now.
  def record(line)
    File.write(ENV.fetch("LEDGER"), "#{line}\n", mode: "a")
    File.readlines(ENV.fetch("LEDGER"), chomp: true).count(line)
  end
end

class Square
  include Sidekiq::Job
  include Ledger

  def perform(n)
    record("square #{n}")
    Sidekiq.redis { |redis| redis.incrby("total", n * n) }
  end
end

class Later
  include Sidekiq::Job
  include Ledger

  def perform(due)
    record(Time.now.to_f >= due ? "later" : "too early")
  end
end

class Flaky
  include Sidekiq::Job
  include Ledger

  def perform
    raise "not yet" if record("flaky") < 2
  end
end

class Broken
  include Sidekiq::Job
  include Ledger
  sidekiq_options retry: 0

  def perform
    record("broken")
    raise "no good"
  end
end
